{{- $namespace := include "postern.namespace" . -}}
{{- $role := printf "%s-controller" .Values.osm.meshName -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: osm-controller
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.osm.osmController.serviceAccountAnnotations }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $role }}
  labels: {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [namespaces, pods, services]
    verbs: [get, list, watch]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list, watch]
  {{- range $group, $plurals := include "postern.kinds" . | fromYaml }}
  - apiGroups: [{{ $group }}]
    resources: {{ toJson $plurals }}
    verbs: [get, list, watch]
  - apiGroups: [{{ $group }}]
    resources: [{{ join "/status, " $plurals }}/status]
    verbs: [patch]
  {{- end }}
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [postern-trust]
    verbs: [list, watch, create, patch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations]
    resourceNames: [{{ include "postern.injectorConfiguration" . }}]
    verbs: [list, watch, patch]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [validatingwebhookconfigurations]
    resourceNames: [{{ include "postern.validatorConfiguration" . }}]
    verbs: [list, watch, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $role }}
  labels: {{- include "postern.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $role }}}
subjects:
  - {kind: ServiceAccount, name: osm-controller, namespace: {{ $namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $role }}
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [get, list, watch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  - apiGroups: [config.openservicemesh.io]
    resources: [meshconfigs]
    verbs: [create]
  - apiGroups: [config.openservicemesh.io]
    resources: [meshrootcertificates]
    verbs: [create, patch, delete]
  # Any installation may rotate to a cert-manager issuer.
  - apiGroups: [cert-manager.io]
    resources: [certificaterequests]
    verbs: [get, list, create, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $role }}
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $role }}}
subjects:
  - {kind: ServiceAccount, name: osm-controller, namespace: {{ $namespace }}}
{{- range .Values.osm.extraSecrets }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $role }}-{{ .name }}
  namespace: {{ .namespace }}
  labels: {{- include "postern.labels" $ | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ .name | quote }}]
    verbs: [get, patch, delete]
  # RBAC cannot confine a create to one name.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $role }}-{{ .name }}
  namespace: {{ .namespace }}
  labels: {{- include "postern.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $role }}-{{ .name }}}
subjects:
  - {kind: ServiceAccount, name: osm-controller, namespace: {{ $namespace }}}
{{- end }}
