{{/* Folds OSM's older spellings into .Values.osm. Every template that reads .Values.osm includes this first. */}}
{{- define "postern.values" -}}
{{- $osm := mergeOverwrite .Values.osm (deepCopy (.Values.OpenServiceMesh | default dict)) -}}
{{- with $osm.certificateManager }}{{ $_ := set $osm.certificateProvider "kind" . }}{{ end -}}
{{- with $osm.serviceCertValidityDuration }}{{ $_ := set $osm.certificateProvider "serviceCertValidityDuration" . }}{{ end -}}
{{- end -}}

{{- define "postern.namespace" -}}
{{- include "postern.values" . -}}
{{- .Values.osm.osmNamespace | default .Release.Namespace -}}
{{- end -}}

{{- define "postern.image" -}}
{{- include "postern.values" . -}}
{{- with .Values.osm.image -}}
{{- with .registry }}{{ . }}/{{ end }}{{ .name.postern }}
{{- if .digest.postern }}@{{ .digest.postern }}{{ else }}:{{ .tag }}{{ end -}}
{{- end -}}
{{- end -}}

{{- define "postern.labels" -}}
{{- include "postern.values" . -}}
app.kubernetes.io/name: openservicemesh.io
app.kubernetes.io/instance: {{ .Values.osm.meshName | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end -}}

{{- define "postern.securityContext" -}}
runAsNonRoot: true
runAsUser: 1000
runAsGroup: 1000
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL]}
seccompProfile: {type: RuntimeDefault}
{{- end -}}

{{/* Where the controller and its hook may run. */}}
{{- define "postern.placement" -}}
{{- $controller := .Values.osm.osmController -}}
imagePullSecrets: {{ toJson .Values.osm.imagePullSecrets }}
nodeSelector: {{ merge dict $controller.nodeSelector (dict "kubernetes.io/os" "linux") | toJson }}
tolerations: {{ concat $controller.tolerations (.Values.osm.controlPlaneTolerations | default list) | toJson }}
{{- end -}}

{{- define "postern.injectorConfiguration" -}}
{{ .Values.osm.webhookConfigNamePrefix }}-{{ .Values.osm.meshName }}
{{- end -}}

{{- define "postern.validatorConfiguration" -}}
osm-validator-mesh-{{ .Values.osm.meshName }}
{{- end -}}

{{/* The kinds in crds/, by API group. */}}
{{- define "postern.kinds" -}}
config.openservicemesh.io: [meshconfigs, meshrootcertificates, extensionservices]
policy.openservicemesh.io: [telemetries, ingressbackends, egresses, retries, upstreamtrafficsettings]
access.smi-spec.io: [traffictargets]
specs.smi-spec.io: [httproutegroups, tcproutes]
split.smi-spec.io: [trafficsplits]
postern.mesh: [revocations]
kuma.io: [meshaccesslogs]
{{- end -}}
