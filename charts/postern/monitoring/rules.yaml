groups:
  - name: postern
    rules:
      # Renewal comes at two thirds of a certificate's life, so one with a fifth left has missed it.
      - alert: PosternCertificateNearExpiry
        expr: >-
          postern_certificate_expiry_timestamp_seconds - time()
          < 0.2 * (postern_certificate_expiry_timestamp_seconds - postern_certificate_start_timestamp_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The certificate of {{ $labels.source_namespace }}/{{ $labels.source_pod_name }} was not renewed
          description: The pod loses all mesh traffic when it expires. Check the sidecar's log, the controller and the issuer.

      - alert: PosternRootNearExpiry
        expr: min by (root) (postern_root_expiry_timestamp_seconds) - time() < 30 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The root {{ $labels.root }} expires within 30 days
          description: No certificate outlives its root. Run `postern rotate`.

      - alert: PosternRotationStuck
        expr: time() - max(postern_rotation_step_started_timestamp_seconds > 0) > 1800
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A root rotation has been at one step for 30 minutes
          description: Traffic is safe meanwhile. `kubectl describe mrc` names the proxies that are being waited for.

      - alert: PosternProxyStale
        expr: postern_config_staleness_seconds > 300
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source_namespace }}/{{ $labels.source_pod_name }} has lost the controller"
          description: It serves on its last configuration, and gets no new endpoints, policy or certificate.

      - alert: PosternAccessLogsDropped
        expr: increase(postern_access_log_dropped_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source_namespace }}/{{ $labels.source_pod_name }} is dropping access logs"
          description: Its {{ $labels.sink }} sink is slow or down. Traffic is unaffected; the sidecar's log gives the cause.
