{{/* The metadata of an add-on's object. Takes a list: the root context, and the add-on's name. */}}
{{- define "postern.addon.metadata" -}}
name: {{ index . 1 }}
namespace: {{ include "postern.namespace" (index . 0) }}
labels:
  app: {{ index . 1 }}
  {{- include "postern.labels" (index . 0) | nindent 2 }}
{{- end }}

{{/* Takes a list: the root context, the add-on's name, and its port. */}}
{{- define "postern.addon.service" -}}
apiVersion: v1
kind: Service
metadata:
  {{- include "postern.addon.metadata" . | nindent 2 }}
spec:
  selector:
    app: {{ index . 1 }}
  ports:
    - name: http
      port: {{ index . 2 }}
      targetPort: http
{{- end }}

{{/* The scrape jobs, with the control plane's namespace filled in. */}}
{{- define "postern.scrapeJobs" -}}
{{ .Files.Get "monitoring/scrape.yaml" | replace "[osm-system]" (printf "[%q]" (include "postern.namespace" .)) }}
{{- end }}
