{{/* The spec of the MeshConfig that the controller makes when there is none. */}}
{{- define "postern.meshConfig" -}}
{{- with .Values.osm -}}
sidecar:
  logLevel: {{ .envoyLogLevel | quote }}
  localProxyMode: {{ .localProxyMode }}
  maxDataPlaneConnections: {{ int .maxDataPlaneConnections }}
  configResyncInterval: {{ .configResyncInterval }}
  enablePrivilegedInitContainer: {{ .enablePrivilegedInitContainer }}
traffic:
  enableEgress: {{ .enableEgress }}
  enablePermissiveTrafficPolicyMode: {{ .enablePermissiveTrafficPolicy }}
  outboundIPRangeExclusionList: {{ toJson .outboundIPRangeExclusionList }}
  outboundIPRangeInclusionList: {{ toJson .outboundIPRangeInclusionList }}
  outboundPortExclusionList: {{ toJson .outboundPortExclusionList }}
  inboundPortExclusionList: {{ toJson .inboundPortExclusionList }}
  networkInterfaceExclusionList: {{ toJson .networkInterfaceExclusionList }}
observability:
  osmLogLevel: {{ .controllerLogLevel | quote }}
  enableDebugServer: {{ .enableDebugServer }}
  tracing: {{ pick .tracing "enable" "address" "port" "endpoint" | toJson }}
certificate:
  serviceCertValidityDuration: {{ .certificateProvider.serviceCertValidityDuration }}
  certKeyBitSize: {{ .certificateProvider.certKeyBitSize }}
featureFlags: {{ toJson .featureFlags }}
{{- end -}}
{{- end -}}

{{/* The provider of the MeshRootCertificate that the controller makes when there is none. */}}
{{- define "postern.provider" -}}
{{- $namespace := include "postern.namespace" . -}}
{{- $osm := .Values.osm -}}
{{- $kind := $osm.certificateProvider.kind -}}
{{- if eq $kind "tresor" -}}
tresor:
  ca:
    secretRef: {name: {{ $osm.caBundleSecretName | quote }}, namespace: {{ $namespace | quote }}}
{{- else if eq $kind "cert-manager" -}}
certManager: {{ toJson $osm.certmanager }}
{{- else if eq $kind "vault" -}}
{{- $_ := required "osm.vault.host is needed when the provider is vault" $osm.vault.host -}}
{{- $vault := omit $osm.vault "token" "secret" -}}
{{- if $osm.vault.secret.name -}}
{{- $key := required "osm.vault.secret.key must name the entry that holds the token" $osm.vault.secret.key -}}
{{- $_ := set $vault "token" (dict "secretKeyRef" (dict "name" $osm.vault.secret.name "key" $key "namespace" $namespace)) -}}
{{- else if $osm.vault.token -}}
{{- $_ := set $vault "token" (dict "secretKeyRef" (dict "name" "osm-vault-token" "key" "token" "namespace" $namespace)) -}}
{{- end -}}
vault: {{ toJson $vault }}
{{- else -}}
{{- $field := get (dict "cfssl" "cfssl" "aws-pca" "awsPca" "azure-key-vault" "azureKeyVault" "certmaker" "certMaker") $kind -}}
{{- $provider := get $osm $field -}}
{{- if not $provider }}{{ fail (printf "osm.%s is needed when the provider is %s" $field $kind) }}{{ end -}}
{{- if eq $kind "azure-key-vault" -}}
{{- $provider = merge (deepCopy $provider) (dict "ca" (dict "secretRef" (dict "name" $osm.caBundleSecretName))) -}}
{{- end -}}
{{ $field }}: {{ toJson $provider }}
{{- end -}}
{{- end -}}

{{/* All that the controller is told at its start: see controller/kubernetes/installation.ts. */}}
{{- define "postern.installation" -}}
namespace: {{ include "postern.namespace" . | quote }}
meshName: {{ .Values.osm.meshName | quote }}
image: {{ include "postern.image" . | quote }}
pullPolicy: {{ .Values.osm.image.pullPolicy }}
pullSecrets: {{ toJson .Values.osm.imagePullSecrets }}
injectorConfiguration: {{ include "postern.injectorConfiguration" . }}
validatorConfiguration: {{ include "postern.validatorConfiguration" . }}
meshConfig: {{ mergeOverwrite (include "postern.meshConfig" . | fromYaml) .Values.osm.meshConfig | toJson }}
root:
  role: active
  {{- if hasKey .Values.osm.featureFlags "enableSPIFFE" }}
  spiffeEnabled: {{ .Values.osm.featureFlags.enableSPIFFE }}
  {{- end }}
  trustDomain: {{ .Values.osm.trustDomain | quote }}
  provider: {{ include "postern.provider" . | fromYaml | toJson }}
{{- end -}}
