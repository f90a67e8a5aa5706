{{- /* Helm never updates a chart's own CRDs, so a Job does. Only this Job may write them, and only while it runs. */ -}}
{{- $namespace := include "postern.namespace" . -}}
{{- $name := printf "%s-crds" .Values.osm.meshName -}}
{{- $hook := dict "helm.sh/hook" "pre-install,pre-upgrade,pre-rollback" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations: {{ toJson $hook }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations: {{ toJson $hook }}
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [create]
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    verbs: [get, update]
    resourceNames:
      {{- range $group, $plurals := include "postern.kinds" . | fromYaml }}
      {{- range $plurals }}
      - {{ . }}.{{ $group }}
      {{- end }}
      {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations: {{ toJson $hook }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $namespace }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ $namespace }}
  labels: {{- include "postern.labels" . | nindent 4 }}
  annotations: {{ merge (dict "helm.sh/hook-weight" "1") $hook | toJson }}
spec:
  backoffLimit: 2
  template:
    metadata:
      labels: {{- include "postern.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ $name }}
      restartPolicy: Never
      {{- include "postern.placement" . | nindent 6 }}
      containers:
        - name: crds
          image: {{ include "postern.image" . }}
          imagePullPolicy: {{ .Values.osm.image.pullPolicy }}
          command: [node, /opt/postern/dist/controller/kubernetes/install-crds.js]
          resources: {{ toJson .Values.osm.osmController.resource }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext: {{- include "postern.securityContext" . | nindent 12 }}
