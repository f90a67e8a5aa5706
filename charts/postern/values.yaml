# The names are Open Service Mesh's. Its older root, `OpenServiceMesh`, is read too, and wins where both are set.
osm:
  meshName: osm
  # The control plane's namespace, when it is not the release's.
  osmNamespace: ""
  # Refuse to install beside another mesh.
  enforceSingleMesh: true
  webhookConfigNamePrefix: osm-webhook

  # One image serves the controller, the sidecar and the init step: <registry>/<name.postern>:<tag>.
  image:
    registry: localhost
    name: {postern: postern}
    tag: dev
    # A digest, such as sha256:..., wins over the tag.
    digest: {postern: ""}
    pullPolicy: IfNotPresent
  # [{name: ...}]. Meshed pods get these too, so each Secret must also be in their namespaces.
  imagePullSecrets: []

  osmController:
    replicaCount: 1
    # The requests suit a few hundred proxies, and the limit 2,000; see docs/performance.md.
    resource:
      requests: {cpu: 100m, memory: 256Mi}
      limits: {memory: 1Gi}
    podLabels: {}
    # For a cloud's workload identity.
    serviceAccountAnnotations: {}
    # When empty, replicas prefer different nodes.
    affinity: {}
    tolerations: []
    nodeSelector: {}
    priorityClassName: ""
    # There is always a budget when there can be more than one replica.
    enablePodDisruptionBudget: false
    autoScale:
      enable: false
      minReplicas: 1
      maxReplicas: 5
      cpu: {targetAverageUtilization: 80}
  injector:
    webhookTimeoutSeconds: 20

  # [{namespace: ..., name: ...}]: Secrets outside the control plane's namespace that the controller may read and
  # write, such as the ingress gateway's certificate. It has no access to any other.
  extraSecrets: []

  # The first MeshRootCertificate. It is made only when there is none: later, rotate to change these.
  trustDomain: cluster.local
  caBundleSecretName: osm-ca-bundle
  certificateProvider:
    # tresor, vault, cert-manager, cfssl, aws-pca, azure-key-vault or certmaker
    kind: tresor
    serviceCertValidityDuration: 24h
    certKeyBitSize: 2048
  vault:
    host: ""
    port: 8200
    protocol: http
    role: openservicemesh
    # Give the token, the Secret that holds it, or kubernetesAuth. The provider's other fields can be set here too.
    token: ""
    secret: {name: "", key: ""}
  certmanager:
    issuerName: osm-ca
    issuerKind: Issuer
    issuerGroup: cert-manager.io
  # Each takes the fields of that provider in a MeshRootCertificate.
  cfssl: {}
  awsPca: {}
  azureKeyVault: {}
  certMaker: {}

  # The MeshConfig. It is made only when there is none: later, edit osm-mesh-config to change these.
  enablePermissiveTrafficPolicy: true
  enableEgress: true
  envoyLogLevel: warn
  controllerLogLevel: info
  enableDebugServer: false
  localProxyMode: Localhost
  maxDataPlaneConnections: 0
  configResyncInterval: 0s
  enablePrivilegedInitContainer: false
  outboundIPRangeExclusionList: []
  outboundIPRangeInclusionList: []
  outboundPortExclusionList: []
  inboundPortExclusionList: []
  networkInterfaceExclusionList: []
  tracing: {}
  featureFlags: {}
  # Any other part of the MeshConfig's spec.
  meshConfig: {}

  deployPrometheus: false
  prometheus:
    image: prom/prometheus:v3.5.0
    port: 7070
    scrapeInterval: 10s
    retention: {time: 15d}
    resources: {}
  deployGrafana: false
  grafana:
    image: grafana/grafana:12.1.0
    port: 3000
    resources: {}
  # For the Prometheus Operator.
  podMonitor: {enabled: false, labels: {}}
  prometheusRule: {enabled: false, labels: {}}

# Runs `postern edge` as a meshed ingress gateway.
edge:
  enabled: false
  # Made by the chart, with sidecar injection on.
  namespace: postern-edge
  replicas: 1
  # [{domain: shop.example, target: "web.shop:80"}]
  routes: []
  # acme or local
  issuer: acme
  secretName: postern-edge-certificates
  redirectHTTP: true
  alpn: [http/1.1]
  acme:
    directory: ""
    email: ""
    acceptTOS: false
    # The PEM certificate that signs the directory's own.
    ca: ""
    # tls-alpn-01 or http-01
    challenge: tls-alpn-01
    preferredChain: ""
    # A Secret in the edge's namespace, with the keys kid and hmacKey.
    externalAccountSecret: ""
  service: {type: LoadBalancer, annotations: {}}
  resources: {}
