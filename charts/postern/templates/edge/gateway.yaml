{{- if .Values.edge.enabled }}
{{- include "postern.values" . -}}
{{- $edge := .Values.edge -}}
{{- $acme := ternary $edge.acme dict (eq $edge.issuer "acme") -}}
{{- if not $edge.routes }}{{ fail "edge.routes needs at least one {domain, target}" }}{{ end -}}
{{- if eq $edge.namespace (include "postern.namespace" .) }}{{ fail "edge.namespace must not be the control plane's, where no pod gets a sidecar" }}{{ end -}}
{{- if and $acme (not $acme.directory) }}{{ fail "edge.acme.directory is required: the URL that your CA gives" }}{{ end -}}

{{- /* The API server and the CA are dialled past the sidecar, so that they need no egress policy. */ -}}
{{- $direct := list "443" -}}
{{- with $acme.directory }}{{ with regexFind ":[0-9]+$" (urlParse .).host }}{{ $direct = append $direct (trimPrefix ":" .) | uniq }}{{ end }}{{ end -}}
{{- range $edge.routes }}
{{- if has (splitList ":" .target | last) $direct }}{{ fail (printf "edge.routes: %s is on a port that the gateway dials outside the mesh (%s); give the Service another port" .target (join ", " $direct)) }}{{ end -}}
{{- if and $acme (hasPrefix "*" .domain) }}{{ fail (printf "edge.routes: the wildcard %s needs dns-01, which the gateway cannot do" .domain) }}{{ end -}}
{{- end -}}
{{- $http := or $edge.redirectHTTP (eq ($acme.challenge | default "") "http-01") -}}
apiVersion: v1
kind: Service
metadata:
  name: postern-edge
  namespace: {{ $edge.namespace | quote }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations: {{ toJson $edge.service.annotations }}
spec:
  type: {{ $edge.service.type }}
  selector: {app: postern-edge}
  ports:
    - {name: https, port: 443, targetPort: https, appProtocol: tcp}
    {{- if $http }}
    - {name: http, port: 80, targetPort: http, appProtocol: tcp}
    {{- end }}
{{- with $acme.ca }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: postern-edge-acme
  namespace: {{ $edge.namespace | quote }}
  labels: {{- include "postern.labels" $ | nindent 4 }}
data:
  ca.crt: {{ toJson . }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: postern-edge
  namespace: {{ $edge.namespace | quote }}
  labels: {{- include "postern.labels" . | nindent 4 }}
spec:
  replicas: {{ $edge.replicas }}
  selector:
    matchLabels: {app: postern-edge}
  template:
    metadata:
      labels:
        {{- include "postern.labels" . | nindent 8 }}
        app: postern-edge
      annotations:
        # The public has no mesh certificate, so its ports bypass the sidecar.
        openservicemesh.io/inbound-port-exclusion-list: "8443,8080"
        openservicemesh.io/outbound-port-exclusion-list: {{ join "," $direct | quote }}
        checksum/acme-ca: {{ $acme.ca | default "" | sha256sum }}
    spec:
      serviceAccountName: postern-edge
      imagePullSecrets: {{ toJson .Values.osm.imagePullSecrets }}
      nodeSelector: {kubernetes.io/os: linux}
      containers:
        - name: edge
          image: {{ include "postern.image" . }}
          imagePullPolicy: {{ .Values.osm.image.pullPolicy }}
          args:
            - edge
            - --meshed-pod={{ $edge.namespace }}/$(POD_NAME)
            - --cache-secret={{ $edge.namespace }}/{{ $edge.secretName }}
            - --listen=:8443
            - {{ printf "--alpn=%s" (join "," $edge.alpn) | quote }}
            {{- range $edge.routes }}
            - {{ printf "--route=%s=%s" .domain .target | quote }}
            {{- end }}
            {{- if $http }}
            - --http-listen=:8080
            - {{ ternary "--https-port=443" "--no-redirect" $edge.redirectHTTP }}
            {{- end }}
            - --issuer={{ $edge.issuer }}
            {{- with $acme }}
            - {{ printf "--acme-directory=%s" .directory | quote }}
            - --challenge={{ .challenge }}
            {{- if .acceptTOS }}
            - --accept-tos
            {{- end }}
            {{- with .email }}
            - {{ printf "--email=%s" . | quote }}
            {{- end }}
            {{- with .preferredChain }}
            - {{ printf "--preferred-chain=%s" . | quote }}
            {{- end }}
            {{- if .ca }}
            - --acme-ca=/etc/postern-edge/ca.crt
            {{- end }}
            {{- if .externalAccountSecret }}
            - --acme-eab-kid=$(EAB_KID)
            {{- end }}
            {{- end }}
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            {{- with $acme.externalAccountSecret }}
            - {name: EAB_KID, valueFrom: {secretKeyRef: {name: {{ quote . }}, key: kid}}}
            - {name: POSTERN_ACME_EAB_KEY, valueFrom: {secretKeyRef: {name: {{ quote . }}, key: hmacKey}}}
            {{- end }}
          ports:
            - {name: https, containerPort: 8443}
            - {name: http, containerPort: 8080}
          # Ready before it has a certificate, since the CA's challenge comes through the Service.
          readinessProbe:
            tcpSocket: {port: https}
            periodSeconds: 2
            timeoutSeconds: 5
          # Load balancers hear of a pod's end a moment after the pod does.
          lifecycle:
            preStop: {exec: {command: [node, -e, "setTimeout(() => {}, 5000)"]}}
          resources: {{ toJson $edge.resources }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext: {{- include "postern.securityContext" . | nindent 12 }}
          {{- if $acme.ca }}
          volumeMounts:
            - {name: acme-ca, mountPath: /etc/postern-edge, readOnly: true}
      volumes:
        - {name: acme-ca, configMap: {name: postern-edge-acme}}
          {{- end }}
{{- end }}
