# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: meshconfigs.config.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: config.openservicemesh.io
  scope: Namespaced
  names:
    kind: MeshConfig
    plural: meshconfigs
    singular: meshconfig
    shortNames:
      - meshconfig
  versions:
    - name: v1alpha2
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                sidecar:
                  type: object
                  properties:
                    enablePrivilegedInitContainer:
                      type: boolean
                    logLevel:
                      type: string
                      enum:
                        - trace
                        - debug
                        - info
                        - warning
                        - warn
                        - error
                        - critical
                        - "off"
                    maxDataPlaneConnections:
                      type: integer
                      minimum: 0
                    envoyImage:
                      type: string
                    envoyWindowsImage:
                      type: string
                    initContainerImage:
                      type: string
                    resources:
                      type: object
                      properties:
                        limits:
                          type: object
                          additionalProperties:
                            x-kubernetes-preserve-unknown-fields: true
                        requests:
                          type: object
                          additionalProperties:
                            x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                    configResyncInterval:
                      type: string
                    tlsMinProtocolVersion:
                      type: string
                      enum:
                        - TLS_AUTO
                        - TLSv1_0
                        - TLSv1_1
                        - TLSv1_2
                        - TLSv1_3
                    tlsMaxProtocolVersion:
                      type: string
                      enum:
                        - TLS_AUTO
                        - TLSv1_0
                        - TLSv1_1
                        - TLSv1_2
                        - TLSv1_3
                    cipherSuites:
                      type: array
                      items:
                        type: string
                    ecdhCurves:
                      type: array
                      items:
                        type: string
                        enum:
                          - X25519MLKEM768
                          - X25519
                          - P-256
                          - P-384
                          - P-521
                    localProxyMode:
                      type: string
                      enum:
                        - Localhost
                        - PodIP
                    limits:
                      type: object
                      properties:
                        maxHeadBytes:
                          type: integer
                          minimum: 1024
                          maximum: 8388608
                        maxConnections:
                          type: integer
                          minimum: 1
                        maxPendingHandshakes:
                          type: integer
                          minimum: 1
                        maxConcurrentStreams:
                          type: integer
                          minimum: 1
                        maxStreamResets:
                          type: integer
                          minimum: 1
                        maxContinuationFrames:
                          type: integer
                          minimum: 1
                        handshakeTimeout:
                          type: string
                        headTimeout:
                          type: string
                        drainTimeout:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                traffic:
                  type: object
                  properties:
                    enableEgress:
                      type: boolean
                    enablePermissiveTrafficPolicyMode:
                      type: boolean
                    enableAuditMode:
                      type: boolean
                    outboundIPRangeExclusionList:
                      type: array
                      items:
                        type: string
                    outboundIPRangeInclusionList:
                      type: array
                      items:
                        type: string
                    outboundPortExclusionList:
                      type: array
                      items:
                        type: integer
                        minimum: 1
                        maximum: 65535
                    inboundPortExclusionList:
                      type: array
                      items:
                        type: integer
                        minimum: 1
                        maximum: 65535
                    networkInterfaceExclusionList:
                      type: array
                      items:
                        type: string
                    inboundExternalAuthorization:
                      type: object
                      properties:
                        enable:
                          type: boolean
                        address:
                          type: string
                        port:
                          type: integer
                        statPrefix:
                          type: string
                        timeout:
                          type: string
                        failureModeAllow:
                          type: boolean
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                observability:
                  type: object
                  properties:
                    osmLogLevel:
                      type: string
                      enum:
                        - trace
                        - debug
                        - info
                        - warning
                        - warn
                        - error
                        - critical
                        - "off"
                        - fatal
                        - panic
                        - disabled
                    enableDebugServer:
                      type: boolean
                    tracing:
                      type: object
                      properties:
                        enable:
                          type: boolean
                        address:
                          type: string
                        port:
                          type: integer
                        endpoint:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                certificate:
                  type: object
                  properties:
                    serviceCertValidityDuration:
                      type: string
                    keyType:
                      type: string
                      enum:
                        - ecdsa-p256
                        - ecdsa-p384
                        - ecdsa-p521
                        - rsa-2048
                        - rsa-3072
                        - rsa-4096
                        - ed25519
                    rootRotation:
                      type: object
                      properties:
                        enabled:
                          type: boolean
                        renewBefore:
                          type: string
                        period:
                          type: string
                        gatewayDelay:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                    certKeyBitSize:
                      type: integer
                      minimum: 2048
                      maximum: 4096
                    ingressGateway:
                      type: object
                      required:
                        - subjectAltNames
                        - validityDuration
                        - secret
                      properties:
                        subjectAltNames:
                          type: array
                          minItems: 1
                          items:
                            type: string
                            minLength: 1
                        validityDuration:
                          type: string
                        secret:
                          type: object
                          required:
                            - name
                            - namespace
                          properties:
                            name:
                              type: string
                              maxLength: 253
                            namespace:
                              type: string
                              maxLength: 63
                          x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                featureFlags:
                  type: object
                  properties:
                    enableWASMStats:
                      type: boolean
                    enableRetryPolicy:
                      type: boolean
                    enableMeshRootCertificate:
                      type: boolean
                    enableSPIFFE:
                      type: boolean
                    enableEnvoyActiveHealthChecks:
                      type: boolean
                    enableEgressPolicy:
                      type: boolean
                    enableIngressBackendPolicy:
                      type: boolean
                    enableSnapshotCacheMode:
                      type: boolean
                    enableAsyncProxyServiceMapping:
                      type: boolean
                    enableMulticlusterMode:
                      type: boolean
                  x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-preserve-unknown-fields: true
    - name: v1alpha1
      served: true
      storage: false
      additionalPrinterColumns:
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              properties:
                sidecar:
                  type: object
                  properties:
                    enablePrivilegedInitContainer:
                      type: boolean
                    logLevel:
                      type: string
                      enum:
                        - trace
                        - debug
                        - info
                        - warning
                        - warn
                        - error
                        - critical
                        - "off"
                    maxDataPlaneConnections:
                      type: integer
                      minimum: 0
                    envoyImage:
                      type: string
                    envoyWindowsImage:
                      type: string
                    initContainerImage:
                      type: string
                    resources:
                      type: object
                      properties:
                        limits:
                          type: object
                          additionalProperties:
                            x-kubernetes-preserve-unknown-fields: true
                        requests:
                          type: object
                          additionalProperties:
                            x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                    configResyncInterval:
                      type: string
                    tlsMinProtocolVersion:
                      type: string
                      enum:
                        - TLS_AUTO
                        - TLSv1_0
                        - TLSv1_1
                        - TLSv1_2
                        - TLSv1_3
                    tlsMaxProtocolVersion:
                      type: string
                      enum:
                        - TLS_AUTO
                        - TLSv1_0
                        - TLSv1_1
                        - TLSv1_2
                        - TLSv1_3
                    cipherSuites:
                      type: array
                      items:
                        type: string
                    ecdhCurves:
                      type: array
                      items:
                        type: string
                        enum:
                          - X25519MLKEM768
                          - X25519
                          - P-256
                          - P-384
                          - P-521
                    localProxyMode:
                      type: string
                      enum:
                        - Localhost
                        - PodIP
                    limits:
                      type: object
                      properties:
                        maxHeadBytes:
                          type: integer
                          minimum: 1024
                          maximum: 8388608
                        maxConnections:
                          type: integer
                          minimum: 1
                        maxPendingHandshakes:
                          type: integer
                          minimum: 1
                        maxConcurrentStreams:
                          type: integer
                          minimum: 1
                        maxStreamResets:
                          type: integer
                          minimum: 1
                        maxContinuationFrames:
                          type: integer
                          minimum: 1
                        handshakeTimeout:
                          type: string
                        headTimeout:
                          type: string
                        drainTimeout:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                traffic:
                  type: object
                  properties:
                    enableEgress:
                      type: boolean
                    enablePermissiveTrafficPolicyMode:
                      type: boolean
                    enableAuditMode:
                      type: boolean
                    outboundIPRangeExclusionList:
                      type: array
                      items:
                        type: string
                    outboundIPRangeInclusionList:
                      type: array
                      items:
                        type: string
                    outboundPortExclusionList:
                      type: array
                      items:
                        type: integer
                        minimum: 1
                        maximum: 65535
                    inboundPortExclusionList:
                      type: array
                      items:
                        type: integer
                        minimum: 1
                        maximum: 65535
                    networkInterfaceExclusionList:
                      type: array
                      items:
                        type: string
                    inboundExternalAuthorization:
                      type: object
                      properties:
                        enable:
                          type: boolean
                        address:
                          type: string
                        port:
                          type: integer
                        statPrefix:
                          type: string
                        timeout:
                          type: string
                        failureModeAllow:
                          type: boolean
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                observability:
                  type: object
                  properties:
                    osmLogLevel:
                      type: string
                      enum:
                        - trace
                        - debug
                        - info
                        - warning
                        - warn
                        - error
                        - critical
                        - "off"
                        - fatal
                        - panic
                        - disabled
                    enableDebugServer:
                      type: boolean
                    tracing:
                      type: object
                      properties:
                        enable:
                          type: boolean
                        address:
                          type: string
                        port:
                          type: integer
                        endpoint:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                certificate:
                  type: object
                  properties:
                    serviceCertValidityDuration:
                      type: string
                    keyType:
                      type: string
                      enum:
                        - ecdsa-p256
                        - ecdsa-p384
                        - ecdsa-p521
                        - rsa-2048
                        - rsa-3072
                        - rsa-4096
                        - ed25519
                    rootRotation:
                      type: object
                      properties:
                        enabled:
                          type: boolean
                        renewBefore:
                          type: string
                        period:
                          type: string
                        gatewayDelay:
                          type: string
                      x-kubernetes-preserve-unknown-fields: true
                    certKeyBitSize:
                      type: integer
                      minimum: 2048
                      maximum: 4096
                    ingressGateway:
                      type: object
                      required:
                        - subjectAltNames
                        - validityDuration
                        - secret
                      properties:
                        subjectAltNames:
                          type: array
                          minItems: 1
                          items:
                            type: string
                            minLength: 1
                        validityDuration:
                          type: string
                        secret:
                          type: object
                          required:
                            - name
                            - namespace
                          properties:
                            name:
                              type: string
                              maxLength: 253
                            namespace:
                              type: string
                              maxLength: 63
                          x-kubernetes-preserve-unknown-fields: true
                      x-kubernetes-preserve-unknown-fields: true
                  x-kubernetes-preserve-unknown-fields: true
                featureFlags:
                  type: object
                  properties:
                    enableWASMStats:
                      type: boolean
                    enableRetryPolicy:
                      type: boolean
                    enableMeshRootCertificate:
                      type: boolean
                    enableSPIFFE:
                      type: boolean
                    enableEnvoyActiveHealthChecks:
                      type: boolean
                    enableEgressPolicy:
                      type: boolean
                    enableIngressBackendPolicy:
                      type: boolean
                    enableSnapshotCacheMode:
                      type: boolean
                    enableAsyncProxyServiceMapping:
                      type: boolean
                    enableMulticlusterMode:
                      type: boolean
                  x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-preserve-unknown-fields: true
