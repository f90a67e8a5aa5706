{{- if .Values.edge.enabled }}
{{- include "postern.values" . -}}
{{- $edge := .Values.edge -}}
apiVersion: v1
kind: Namespace
metadata:
  name: {{ $edge.namespace | quote }}
  labels:
    {{- include "postern.labels" . | nindent 4 }}
    openservicemesh.io/monitored-by: {{ .Values.osm.meshName | quote }}
  annotations:
    openservicemesh.io/sidecar-injection: enabled
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: postern-edge
  namespace: {{ $edge.namespace | quote }}
  labels: {{- include "postern.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: postern-edge
  namespace: {{ $edge.namespace | quote }}
  labels: {{- include "postern.labels" . | nindent 4 }}
rules:
  # The edge makes its Secret itself, so that no upgrade or rollback can touch it.
  - {apiGroups: [""], resources: [secrets], verbs: [create]}
  - {apiGroups: [""], resources: [secrets], verbs: [get, update], resourceNames: [{{ $edge.secretName | quote }}]}
  # A pod that was made before the injector's webhook has no sidecar, and deletes itself.
  - {apiGroups: [""], resources: [pods], verbs: [get, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: postern-edge
  namespace: {{ $edge.namespace | quote }}
  labels: {{- include "postern.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: postern-edge}
subjects:
  - {kind: ServiceAccount, name: postern-edge, namespace: {{ $edge.namespace | quote }}}
{{- end }}
