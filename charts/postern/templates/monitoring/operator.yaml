{{- include "postern.values" . -}}
{{- /* For a Prometheus that the Prometheus Operator runs. */}}
{{- if .Values.osm.podMonitor.enabled }}
{{- $sidecars := include "postern.scrapeJobs" . | fromYamlArray | first }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "postern.addon.metadata" (list . "postern-sidecars") | nindent 2 }}
    {{- with .Values.osm.podMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  namespaceSelector: {any: true}
  selector:
    matchExpressions:
      - {key: osm-proxy-uuid, operator: Exists}
  podMetricsEndpoints:
    - port: proxy-metrics
      path: /stats/prometheus
      relabelings:
        {{- toYaml $sidecars.relabel_configs | replace "source_labels:" "sourceLabels:" | replace "target_label:" "targetLabel:" | nindent 8 }}
      metricRelabelings:
        {{- toYaml $sidecars.metric_relabel_configs | nindent 8 }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "postern.addon.metadata" (list . "postern-controller") | nindent 2 }}
    {{- with .Values.osm.podMonitor.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  jobLabel: app
  selector:
    matchLabels:
      app: osm-controller
  podMetricsEndpoints:
    - port: metrics
{{- end }}
{{- if .Values.osm.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "postern.addon.metadata" (list . "postern") | nindent 2 }}
    {{- with .Values.osm.prometheusRule.labels }}{{ toYaml . | nindent 4 }}{{ end }}
spec:
  {{- .Files.Get "monitoring/rules.yaml" | nindent 2 }}
{{- end }}
