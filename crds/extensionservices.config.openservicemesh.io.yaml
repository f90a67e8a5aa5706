# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: extensionservices.config.openservicemesh.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: config.openservicemesh.io
  scope: Namespaced
  names:
    kind: ExtensionService
    plural: extensionservices
    singular: extensionservice
    shortNames:
      - extsvc
  versions:
    - name: v1alpha2
      served: true
      storage: true
      additionalPrinterColumns:
        - name: Host
          type: string
          jsonPath: .spec.host
        - name: Port
          type: integer
          jsonPath: .spec.port
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          properties:
            spec:
              type: object
              required:
                - host
                - port
              properties:
                host:
                  type: string
                  minLength: 1
                  maxLength: 253
                port:
                  type: integer
                  minimum: 1
                  maximum: 65535
                protocol:
                  type: string
                  enum:
                    - h2c
                    - http2
                    - http1
                connectTimeout:
                  type: string
                tls:
                  type: object
                  properties:
                    ca:
                      type: string
                      minLength: 1
                      maxLength: 65536
                    serverName:
                      type: string
                      minLength: 1
                      maxLength: 253
                  x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-preserve-unknown-fields: true
