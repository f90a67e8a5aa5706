{{- /* The controller fills in each caBundle, and keeps it in step with the roots. */ -}}
{{- $namespace := include "postern.namespace" . -}}
{{- $kinds := include "postern.kinds" . | fromYaml -}}
{{- $kuma := lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "meshaccesslogs.kuma.io" -}}
{{- if and $kuma (not (dig "metadata" "labels" "postern.mesh/crd" "" $kuma)) }}{{ $_ := unset $kinds "kuma.io" }}{{ end -}}
{{- $_ := set $kinds "config.openservicemesh.io" (without (get $kinds "config.openservicemesh.io") "meshconfigs") -}}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "postern.injectorConfiguration" . }}
  labels: {{- include "postern.labels" . | nindent 4 }}
webhooks:
  {{- range list "osm-inject.k8s.io" "debug.postern.mesh" }}
  - name: {{ . }}
    clientConfig:
      service: {name: osm-injector, namespace: {{ $namespace }}, port: 9090, path: /mutate-pod-creation}
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: {{ $.Values.osm.injector.webhookTimeoutSeconds }}
    namespaceSelector:
      matchLabels:
        openservicemesh.io/monitored-by: {{ $.Values.osm.meshName | quote }}
      matchExpressions:
        - {key: openservicemesh.io/ignore, operator: DoesNotExist}
        - {key: control-plane, operator: DoesNotExist}
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: [kube-system, kube-public, {{ $namespace | quote }}]}
    {{- if eq . "debug.postern.mesh" }}
    # `kubectl debug` must work while the controller is down.
    failurePolicy: Ignore
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods/ephemeralcontainers], operations: [UPDATE]}
    {{- else }}
    failurePolicy: Fail
    # Containers that later webhooks add must also start after the sidecar, and have their probes redirected.
    reinvocationPolicy: IfNeeded
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
    {{- end }}
  {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: {{ include "postern.validatorConfiguration" . }}
  labels: {{- include "postern.labels" . | nindent 4 }}
webhooks:
  {{- range list "osm-validator.k8s.io" "settings.postern.mesh" }}
  - name: {{ . }}
    clientConfig:
      service: {name: osm-validator, namespace: {{ $namespace }}, port: 9093, path: /validate}
    admissionReviewVersions: [v1]
    sideEffects: None
    timeoutSeconds: {{ $.Values.osm.injector.webhookTimeoutSeconds }}
    matchConditions:
      # The controller makes the first root before it can serve, and a namespace is deleted after its controller is.
      - name: not-the-control-plane
        expression: >-
          !(request.userInfo.username in [
          "system:serviceaccount:{{ $namespace }}:osm-controller",
          "system:serviceaccount:kube-system:namespace-controller"])
    {{- if eq . "settings.postern.mesh" }}
    # A MeshConfig that keeps the controller from starting must be open to repair.
    failurePolicy: Ignore
    rules:
      - {apiGroups: [config.openservicemesh.io], apiVersions: ["*"], resources: [meshconfigs], operations: [CREATE, UPDATE]}
    {{- else }}
    failurePolicy: Fail
    rules:
      {{- range $group, $plurals := $kinds }}
      - {apiGroups: [{{ $group }}], apiVersions: ["*"], resources: {{ toJson $plurals }}, operations: [CREATE, UPDATE]}
      {{- end }}
      - {apiGroups: [config.openservicemesh.io], apiVersions: ["*"], resources: [meshrootcertificates], operations: [DELETE]}
    {{- end }}
  {{- end }}
