{{- $namespace := include "postern.namespace" . -}}
{{- $controller := .Values.osm.osmController -}}
{{- if and .Release.IsInstall .Values.osm.enforceSingleMesh -}}
{{- range (lookup "apps/v1" "Deployment" "" "").items -}}
{{- if and (eq .metadata.name "osm-controller") (ne .metadata.namespace $namespace) -}}
{{- fail (printf "a mesh is already installed in namespace %s; uninstall it, or set osm.enforceSingleMesh=false" .metadata.namespace) -}}
{{- end -}}
{{- end -}}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: osm-controller
  namespace: {{ $namespace }}
  labels:
    {{- include "postern.labels" . | nindent 4 }}
    app: osm-controller
    meshName: {{ .Values.osm.meshName | quote }}
spec:
  {{- if not $controller.autoScale.enable }}
  replicas: {{ $controller.replicaCount }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 100%}
  selector:
    matchLabels: {app: osm-controller}
  template:
    metadata:
      labels:
        {{- merge (dict "app" "osm-controller") (include "postern.labels" . | fromYaml) $controller.podLabels | toYaml | nindent 8 }}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9091"
        prometheus.io/path: /metrics
    spec:
      serviceAccountName: osm-controller
      priorityClassName: {{ $controller.priorityClassName | quote }}
      {{- include "postern.placement" . | nindent 6 }}
      affinity:
        {{- if $controller.affinity }}
        {{- toYaml $controller.affinity | nindent 8 }}
        {{- else }}
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app: osm-controller}
        {{- end }}
      containers:
        - name: osm-controller
          image: {{ include "postern.image" . }}
          imagePullPolicy: {{ .Values.osm.image.pullPolicy }}
          # Left alone, V8 grows its young generation to a third of the process, and the old one fourfold between collections.
          command: [node, --max-semi-space-size=16, --heap-growing-percent=50, /opt/postern/dist/controller/kubernetes/main.js]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: POSTERN_INSTALLATION
              value: {{ include "postern.installation" . | fromYaml | toJson | quote }}
          ports:
            - {name: stream, containerPort: 15128}
            - {name: admission, containerPort: 9090}
            - {name: metrics, containerPort: 9091}
          # Passes once the API server can call the webhooks, so pods can be made as soon as `helm --wait` returns.
          startupProbe:
            httpGet: {scheme: HTTPS, port: admission, path: /healthz}
            periodSeconds: 1
            timeoutSeconds: 5
            failureThreshold: 600
          readinessProbe:
            httpGet: {port: metrics, path: /health/ready}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {port: metrics, path: /health/alive}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {{ toJson $controller.resource }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext: {{- include "postern.securityContext" . | nindent 12 }}
{{- range $name, $ports := dict "osm-controller" (list 15128 "stream") "osm-injector" (list 9090 "admission") "osm-validator" (list 9093 "admission") }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" $ | nindent 4 }}
spec:
  selector: {app: osm-controller}
  ports:
    - {name: {{ last $ports }}, port: {{ first $ports }}, targetPort: {{ last $ports }}, appProtocol: tcp}
{{- end }}
{{- if or $controller.enablePodDisruptionBudget $controller.autoScale.enable (gt (int $controller.replicaCount) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: osm-controller-pdb
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: osm-controller}
{{- end }}
{{- if $controller.autoScale.enable }}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: osm-controller-hpa
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: osm-controller}
  minReplicas: {{ $controller.autoScale.minReplicas }}
  maxReplicas: {{ $controller.autoScale.maxReplicas }}
  metrics:
    {{- range $resource, $target := pick $controller.autoScale "cpu" "memory" }}
    - type: Resource
      resource:
        name: {{ $resource }}
        target: {type: Utilization, averageUtilization: {{ $target.targetAverageUtilization }}}
    {{- end }}
{{- end }}
