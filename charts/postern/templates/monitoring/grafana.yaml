{{- include "postern.values" . -}}
{{- if .Values.osm.deployGrafana }}
{{- $values := .Values.osm.grafana }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "postern.addon.metadata" (list . "osm-grafana") | nindent 2 }}
data:
  datasources.yaml: |
    apiVersion: 1
    datasources:
      - name: Prometheus
        uid: prometheus
        type: prometheus
        access: proxy
        url: http://osm-prometheus.{{ include "postern.namespace" . }}.svc:{{ .Values.osm.prometheus.port }}
        isDefault: true
        jsonData:
          timeInterval: {{ .Values.osm.prometheus.scrapeInterval }}
  providers.yaml: |
    apiVersion: 1
    providers:
      - name: postern
        folder: Postern
        type: file
        options:
          path: /etc/postern/dashboards
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "postern.addon.metadata" (list . "osm-grafana-dashboards") | nindent 2 }}
data:
  {{- (.Files.Glob "monitoring/dashboards/*.json").AsConfig | nindent 2 }}
---
{{ include "postern.addon.service" (list . "osm-grafana" $values.port) }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "postern.addon.metadata" (list . "osm-grafana") | nindent 2 }}
spec:
  selector:
    matchLabels:
      app: osm-grafana
  template:
    metadata:
      labels:
        app: osm-grafana
      annotations:
        checksum/config: {{ toJson .Values.osm.prometheus | sha256sum }}
    spec:
      automountServiceAccountToken: false
      {{- with .Values.osm.imagePullSecrets }}
      imagePullSecrets: {{ toJson . }}
      {{- end }}
      containers:
        - name: grafana
          image: {{ $values.image | quote }}
          env:
            - {name: GF_SERVER_HTTP_PORT, value: {{ $values.port | quote }}}
            # Anyone who can reach it may look, and nobody may change it: there is no default password to forget.
            - {name: GF_AUTH_ANONYMOUS_ENABLED, value: "true"}
            - {name: GF_AUTH_DISABLE_LOGIN_FORM, value: "true"}
            - {name: GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION, value: "true"}
            - {name: GF_ANALYTICS_REPORTING_ENABLED, value: "false"}
            - {name: GF_LOG_MODE, value: console}
            - {name: GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH, value: /etc/postern/dashboards/service-to-service.json}
          ports:
            - name: http
              containerPort: {{ $values.port }}
          readinessProbe:
            httpGet: {path: /api/health, port: http}
          resources: {{ toJson $values.resources }}
          securityContext:
            {{- include "postern.securityContext" . | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/grafana/provisioning/datasources/postern.yaml, subPath: datasources.yaml}
            - {name: config, mountPath: /etc/grafana/provisioning/dashboards/postern.yaml, subPath: providers.yaml}
            - {name: dashboards, mountPath: /etc/postern/dashboards}
            - {name: data, mountPath: /var/lib/grafana}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: config
          configMap: {name: osm-grafana}
        - name: dashboards
          configMap: {name: osm-grafana-dashboards}
        - name: data
          emptyDir: {}
        - name: tmp
          emptyDir: {}
{{- end }}
