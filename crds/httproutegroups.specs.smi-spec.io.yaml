# Generated from shared/api by `make crds`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: httproutegroups.specs.smi-spec.io
  labels:
    app.kubernetes.io/name: openservicemesh.io
    postern.mesh/crd: "true"
spec:
  group: specs.smi-spec.io
  scope: Namespaced
  names:
    kind: HTTPRouteGroup
    plural: httproutegroups
    singular: httproutegroup
    shortNames:
      - htr
  versions:
    - name: v1alpha4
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
              required:
                - matches
              properties:
                matches:
                  type: array
                  items:
                    type: object
                    required:
                      - name
                    properties:
                      name:
                        type: string
                        minLength: 1
                      pathRegex:
                        type: string
                        maxLength: 4096
                      methods:
                        type: array
                        items:
                          type: string
                          enum:
                            - "*"
                            - GET
                            - HEAD
                            - PUT
                            - POST
                            - DELETE
                            - CONNECT
                            - OPTIONS
                            - TRACE
                            - PATCH
                      headers:
                        type: array
                        items:
                          type: object
                          additionalProperties:
                            type: string
                            maxLength: 4096
                    x-kubernetes-preserve-unknown-fields: true
              x-kubernetes-preserve-unknown-fields: true
