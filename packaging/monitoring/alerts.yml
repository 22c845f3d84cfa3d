# Prometheus alert rules for Weir. They expect the scrape job to be named "weir".
groups:
  - name: weir
    rules:
      - alert: WeirAgentDown
        expr: up{job="weir"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no agent, and may be forwarding on stale tables"
      - alert: WeirSessionDown
        expr: weir_neighbor_up == 0 unless weir_neighbor_drained == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The session with {{ $labels.neighbor }} is down; `weir show neighbors` says why"
      - alert: WeirSessionFlapping
        expr: increase(weir_neighbor_establishments_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The session with {{ $labels.neighbor }} keeps starting over"
      - alert: WeirPortDown
        expr: weir_port_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.port }} has no carrier or no program"
      - alert: WeirPortSlow
        expr: (weir_port_native == 0 or weir_port_redirect == 0) and weir_port_up == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} is off the fast path; `weir doctor` gives the cure"
      - alert: WeirPortFull
        expr: rate(weir_port_sent_bytes_total[5m]) / weir_port_bandwidth_bytes_per_second > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.port }} is over 90% full"
      - alert: WeirPortRefusing
        expr: increase(weir_port_refused_packets_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The driver of {{ $labels.port }} drops frames that XDP sends to it; `weir doctor` gives the cure"
      - alert: WeirBypassGrew
        expr: weir_bypassed > weir_bypassed offset 15m
        labels: {severity: warning}
        annotations:
          summary: "Forwarded packets do not meet a new {{ $labels.kind }} on this host; `weir doctor` names it"
      - alert: WeirRouteOverruled
        expr: weir_overruled_prefixes > 0
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "A route of the kernel's wins over BGP's; `weir show routes` names it"
      - alert: WeirSharesOff
        expr: weir_share_error_ratio > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 10% of a group's traffic is on the wrong member; `weir top` shows which"
      - alert: WeirTableFilling
        expr: weir_table_used_slots / weir_table_slots > 0.85
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Raise `{{ $labels.table }}` in [tables]"
      - alert: WeirTableFull
        expr: weir_overflowed_prefixes > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some prefixes did not fit, and the kernel forwards them"
      - alert: WeirCollectorDown
        expr: weir_bmp_up == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The BMP collector is not connected"
