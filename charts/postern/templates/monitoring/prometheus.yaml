{{- include "postern.values" . -}}
{{- if .Values.osm.deployPrometheus }}
{{- $values := .Values.osm.prometheus }}
{{- $role := printf "osm-prometheus-%s" .Values.osm.meshName }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "postern.addon.metadata" (list . "osm-prometheus") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $role }}
  labels:
    {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $role }}
  labels:
    {{- include "postern.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $role }}
subjects:
  - kind: ServiceAccount
    name: osm-prometheus
    namespace: {{ include "postern.namespace" . }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "postern.addon.metadata" (list . "osm-prometheus") | nindent 2 }}
data:
  prometheus.yml: |
    global:
      scrape_interval: {{ $values.scrapeInterval }}
    rule_files: [rules.yml]
    scrape_configs:
      {{- include "postern.scrapeJobs" . | nindent 6 }}
  rules.yml: |
    {{- .Files.Get "monitoring/rules.yaml" | nindent 4 }}
---
{{ include "postern.addon.service" (list . "osm-prometheus" $values.port) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "postern.addon.metadata" (list . "osm-prometheus") | nindent 2 }}
spec:
  selector:
    matchLabels:
      app: osm-prometheus
  template:
    metadata:
      labels:
        app: osm-prometheus
      annotations:
        checksum/config: {{ print $values.scrapeInterval (.Files.Glob "monitoring/*.yaml").AsConfig | sha256sum }}
    spec:
      serviceAccountName: osm-prometheus
      {{- with .Values.osm.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      containers:
        - name: prometheus
          image: {{ $values.image | quote }}
          args:
            - --config.file=/etc/prometheus/prometheus.yml
            - --storage.tsdb.path=/prometheus
            - --storage.tsdb.retention.time={{ $values.retention.time }}
            - --web.listen-address=:{{ $values.port }}
          ports:
            - name: http
              containerPort: {{ $values.port }}
          readinessProbe:
            httpGet: {path: /-/ready, port: http}
          resources: {{ toJson $values.resources }}
          securityContext:
            {{- include "postern.securityContext" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/prometheus, readOnly: true}
            - {name: data, mountPath: /prometheus}
      volumes:
        - name: config
          configMap: {name: osm-prometheus}
        - name: data
          emptyDir: {}
{{- end }}
