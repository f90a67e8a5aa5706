# Prometheus scrape jobs for a mesh. They work in any Prometheus that may list pods.
- job_name: kubernetes-pods
  kubernetes_sd_configs:
    - role: pod
      selectors:
        - role: pod
          label: osm-proxy-uuid
  relabel_configs:
    - source_labels: [__meta_kubernetes_pod_annotation_prometheus_io_scrape, __meta_kubernetes_pod_phase]
      regex: true;(Pending|Running)
      action: keep
    - source_labels: [__meta_kubernetes_pod_annotation_prometheus_io_path]
      regex: (.+)
      target_label: __metrics_path__
    - source_labels: [__meta_kubernetes_pod_ip, __meta_kubernetes_pod_annotation_prometheus_io_port]
      regex: ([0-9.]+);(\d+)
      replacement: $1:$2
      target_label: __address__
    - source_labels: [__meta_kubernetes_pod_ip, __meta_kubernetes_pod_annotation_prometheus_io_port]
      regex: (.*:.*);(\d+)
      replacement: "[$1]:$2"
      target_label: __address__
    # The labels that OSM's queries expect of every series.
    - source_labels: [__meta_kubernetes_namespace]
      target_label: source_namespace
    - source_labels: [__meta_kubernetes_pod_name]
      target_label: source_pod_name
    - source_labels: [__meta_kubernetes_pod_controller_kind]
      target_label: source_workload_kind
    - source_labels: [__meta_kubernetes_pod_controller_name]
      target_label: source_workload_name
    - source_labels: [source_workload_kind, source_workload_name]
      regex: ReplicaSet;(.+)-[^-]+
      target_label: source_workload_name
    - source_labels: [source_workload_kind]
      regex: ReplicaSet
      replacement: Deployment
      target_label: source_workload_kind
    - source_labels:
        - __meta_kubernetes_pod_label_app
        - __meta_kubernetes_pod_label_app_kubernetes_io_name
        - source_workload_name
        - source_pod_name
      regex: ;*([^;]+).*
      target_label: source_service
  metric_relabel_configs:
    # The osm_request_* series carry a source_namespace of their own, with the same value.
    - regex: exported_source_namespace
      action: labeldrop

- job_name: osm-controller
  kubernetes_sd_configs:
    - role: pod
      namespaces:
        names: [osm-system]
      selectors:
        - role: pod
          label: app=osm-controller
  relabel_configs:
    - source_labels: [__meta_kubernetes_pod_container_port_name, __meta_kubernetes_pod_phase]
      regex: metrics;Running
      action: keep
    - source_labels: [__meta_kubernetes_pod_name]
      target_label: pod
