{{- include "postern.values" . -}}
{{- if and .Values.osm.vault.token (not .Values.osm.vault.secret.name) }}
apiVersion: v1
kind: Secret
metadata:
  name: osm-vault-token
  namespace: {{ include "postern.namespace" . }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations:
    # The MeshRootCertificate that names it outlives the release.
    helm.sh/resource-policy: keep
data:
  token: {{ b64enc .Values.osm.vault.token }}
{{- end }}
