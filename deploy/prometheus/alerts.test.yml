# Run with: promtool test rules alerts.test.yml
# Samples are a minute apart. Each alert is shown both quiet and firing.
rule_files: [alerts.yml]

tests:
  - name: a missed scrape is forgiven, and two minutes are not
    interval: 1m
    input_series:
      - { series: 'up{job="zswapd"}', values: 1 0 1 1 0x5 }
    alert_rule_test:
      - { alertname: ZswapdDown, eval_time: 2m, exp_alerts: [] }
      - alertname: ZswapdDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, job: zswapd }
            exp_annotations:
              summary: zswapd does not answer
              description: Guests wait for reconnect-delay, and are then paused (rerror=stop) or get I/O errors. Read the daemon's log.

  - name: the job goes away
    interval: 1m
    input_series:
      - { series: 'up{job="zswapd"}', values: 1x15 stale }
    alert_rule_test:
      - { alertname: ZswapdNotScraped, eval_time: 15m, exp_alerts: [] }
      - alertname: ZswapdNotScraped
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, job: zswapd }
            exp_annotations:
              summary: Prometheus has no job named zswapd
              description: Until it has one, nothing tells you that the daemon is down.

  - name: one restart is an upgrade, and three are a loop
    interval: 1m
    input_series:
      - { series: 'zswapd_process_start_time_seconds', values: 1 1 2 2 2 3 4 4 }
    alert_rule_test:
      - { alertname: ZswapdRestarting, eval_time: 4m, exp_alerts: [] }
      - alertname: ZswapdRestarting
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: zswapd keeps restarting
              description: Guests pause each time. Read the daemon's log, and look for OOM kills.

  - name: shared memory is missing
    interval: 1m
    input_series:
      - { series: 'zswapd_shared_memory_problem', values: 0 1 1 }
    alert_rule_test:
      - { alertname: ZswapdNoSharedMemory, eval_time: 0m, exp_alerts: [] }
      - alertname: ZswapdNoSharedMemory
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The pages would not outlast the daemon
              description: A crash would lose pages. "zswapd status" names the cause.

  - name: a device is lost until it is reset
    interval: 1m
    input_series:
      - { series: 'zswapd_device_lost{device="a"}', values: 0 1 1 0 }
      - { series: 'zswapd_device_lost{device="b"}', values: 0x3 }
    alert_rule_test:
      - { alertname: ZswapdDeviceLost, eval_time: 0m, exp_alerts: [] }
      - { alertname: ZswapdDeviceLost, eval_time: 3m, exp_alerts: [] }
      - alertname: ZswapdDeviceLost
        eval_time: 1m
        exp_alerts:
          - exp_labels: { severity: critical, device: a }
            exp_annotations:
              summary: Device a lost its pages in a crash
              description: It refuses clients. Power off whatever swapped onto it, even if it is paused, then run "zswapd reset".

  - name: a device is unavailable for a while, which raises one alert and not two
    interval: 1m
    input_series:
      - { series: 'zswapd_device_unavailable{device="a"}', values: 1x4 0 }
      - { series: 'zswapd_device_degraded{device="a"}', values: 1x4 0 }
    alert_rule_test:
      - { alertname: ZswapdBackingDegraded, eval_time: 4m, exp_alerts: [] }
      - { alertname: ZswapdDeviceUnavailable, eval_time: 5m, exp_alerts: [] }
      - alertname: ZswapdDeviceUnavailable
        eval_time: 0m
        exp_alerts:
          - exp_labels: { severity: critical, device: a }
            exp_annotations:
              summary: Device a cannot be opened
              description: It refuses clients. "zswapd status" names the cause; mend that, then run "zswapd retry".

  - name: a backing store stumbles, and later stays down
    interval: 1m
    input_series:
      - { series: 'zswapd_device_degraded{device="a"}', values: 0 1 1 0 1x5 }
    alert_rule_test:
      - { alertname: ZswapdBackingDegraded, eval_time: 2m, exp_alerts: [] }
      - alertname: ZswapdBackingDegraded
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, device: a }
            exp_annotations:
              summary: The backing store of a is full, slow or failing
              description: '"zswapd status" names the cause.'

  - name: refusals are harmless, and a single failed store is not
    interval: 1m
    input_series:
      - { series: 'zswapd_refusals_total{reason="pool_limit"}', values: 0+100x15 }
      - { series: 'zswapd_failed_stores_total{reason="pool_limit"}', values: 0x4 1x10 }
    alert_rule_test:
      - { alertname: ZswapdStoresFailing, eval_time: 4m, exp_alerts: [] }
      - { alertname: ZswapdStoresFailing, eval_time: 15m, exp_alerts: [] }
      - alertname: ZswapdStoresFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, reason: pool_limit }
            exp_annotations:
              summary: Stores fail with pool_limit
              description: Writes are refused; the old pages are intact. A guest with werror=report keeps them in its RAM, and with QEMU's default a lack of room pauses it until you resume it. For backlog, NBD clients only wait. Raise the limit, or add or mend a backing store.

  - name: a restart zeroes the counter, and then a load fails
    interval: 1m
    input_series:
      - { series: 'zswapd_device_failed_reads_total{device="a"}', values: 7 7 0 0 0 1 1 }
    alert_rule_test:
      - { alertname: ZswapdLoadsFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: ZswapdLoadsFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, device: a }
            exp_annotations:
              summary: Loads from a fail
              description: A guest with rerror=stop is paused; in any other, the programs that need those pages are killed. Check the backing store, then resume paused guests.

  - name: one bad checksum is remembered for an hour
    interval: 1m
    input_series:
      - { series: 'zswapd_decompress_fail_total', values: 0x4 1x70 }
    alert_rule_test:
      - { alertname: ZswapdChecksumFailures, eval_time: 4m, exp_alerts: [] }
      - { alertname: ZswapdChecksumFailures, eval_time: 70m, exp_alerts: [] }
      - alertname: ZswapdChecksumFailures
        eval_time: 50m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: A page failed its checksum
              description: Its reader got an error. Suspect the RAM, the backing store or a driver plugin.

  - name: a driver throws
    interval: 1m
    input_series:
      - { series: 'zswapd_driver_fail_total', values: 0x4 3x5 }
    alert_rule_test:
      - { alertname: ZswapdDriverFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: ZswapdDriverFailing
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The pool's driver fails
              description: Move to another with "zswapd pool set"; the old pool drains by itself.

  - name: writeback frees the pool once, and then no more
    interval: 1m
    input_series:
      - { series: 'zswapd_pool_full', values: 1x10 0 1x20 }
    alert_rule_test:
      - { alertname: ZswapdPoolFull, eval_time: 10m, exp_alerts: [] }
      - { alertname: ZswapdPoolFull, eval_time: 20m, exp_alerts: [] }
      - alertname: ZswapdPoolFull
        eval_time: 28m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The pool has been full for 15 minutes
              description: Writeback is off or cannot keep up. Raise pool.maxSize, or add a backing store.

  - name: memory is short for a while, and then for good
    interval: 1m
    input_series:
      - { series: 'zswapd_memory_short', values: 1x5 0 1x20 }
    alert_rule_test:
      - { alertname: ZswapdMemoryShort, eval_time: 16m, exp_alerts: [] }
      - alertname: ZswapdMemoryShort
        eval_time: 23m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The host or the daemon's cgroup has been short of memory for 15 minutes
              description: The pool is kept below its limit, so more pages go to disk. Free some memory, or lower pool.maxSize.

  - name: only a cgroup that cannot write back is in danger
    interval: 1m
    input_series:
      - { series: 'zswapd_cgroup_zswap_current_bytes{cgroup="/a"}', values: 80x7 95x10 }
      - { series: 'zswapd_cgroup_zswap_max_bytes{cgroup="/a"}', values: 100x18 }
      - { series: 'zswapd_cgroup_writeback_enabled{cgroup="/a"}', values: 0x18 }
      - { series: 'zswapd_cgroup_zswap_current_bytes{cgroup="/b"}', values: 95x18 }
      - { series: 'zswapd_cgroup_zswap_max_bytes{cgroup="/b"}', values: 100x18 }
      - { series: 'zswapd_cgroup_writeback_enabled{cgroup="/b"}', values: 1x18 }
    alert_rule_test:
      - { alertname: ZswapdCgroupNearlyFull, eval_time: 7m, exp_alerts: [] }
      - alertname: ZswapdCgroupNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, cgroup: /a }
            exp_annotations:
              summary: Cgroup /a is near its limit, with writeback off
              description: At the limit its stores will fail. Raise zswapMax, or turn writeback on.

  - name: a cgroup's small objects fill large blocks
    interval: 1m
    input_series:
      - { series: 'zswapd_cgroup_zswap_current_bytes{cgroup="/a"}', values: 5x18 }
      - { series: 'zswapd_cgroup_pool_bytes{cgroup="/a"}', values: 170x7 190x10 }
      - { series: 'zswapd_cgroup_zswap_max_bytes{cgroup="/a"}', values: 100x18 }
      - { series: 'zswapd_cgroup_writeback_enabled{cgroup="/a"}', values: 0x18 }
    alert_rule_test:
      - { alertname: ZswapdCgroupNearlyFull, eval_time: 7m, exp_alerts: [] }
      - alertname: ZswapdCgroupNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, cgroup: /a }
            exp_annotations:
              summary: Cgroup /a is near its limit, with writeback off
              description: At the limit its stores will fail. Raise zswapMax, or turn writeback on.

  - name: a budget runs out
    interval: 1m
    input_series:
      - { series: 'zswapd_device_writeback_budget_bytes{device="a"}', values: 4096x7 0x10 }
    alert_rule_test:
      - { alertname: ZswapdWritebackBudgetSpent, eval_time: 7m, exp_alerts: [] }
      - alertname: ZswapdWritebackBudgetSpent
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, device: a }
            exp_annotations:
              summary: The writeback budget of a is spent
              description: Its pages now stay in RAM, and stores fail once that is full. Set writebackBudget again to refill it.

  - name: reads are quick, and then a tenth of them are slow
    interval: 1m
    input_series:
      - series: 'zswapd_nbd_request_duration_seconds_bucket{command="read",le="0.001024"}'
        values: 0+100x15 1590+90x20
      - series: 'zswapd_nbd_request_duration_seconds_bucket{command="read",le="0.262144"}'
        values: 0+100x15 1590+90x20
      - series: 'zswapd_nbd_request_duration_seconds_bucket{command="read",le="1.048576"}'
        values: 0+100x36
      - series: 'zswapd_nbd_request_duration_seconds_bucket{command="read",le="+Inf"}'
        values: 0+100x36
    alert_rule_test:
      - { alertname: ZswapdSlowReads, eval_time: 15m, exp_alerts: [] }
      - alertname: ZswapdSlowReads
        eval_time: 32m
        exp_alerts:
          - exp_labels: { severity: warning, command: read }
            exp_annotations:
              summary: One read in a hundred takes over 250 ms
              description: The backing store is slow, or the daemon is short of CPU.

  - name: a connection is one too many
    interval: 1m
    input_series:
      - { series: 'zswapd_nbd_refused_connections_total', values: 0x4 1x5 }
    alert_rule_test:
      - { alertname: ZswapdConnectionsRefused, eval_time: 4m, exp_alerts: [] }
      - alertname: ZswapdConnectionsRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: NBD clients are turned away
              description: Raise nbd.maxConnections, or find the client that leaks connections.

  - name: a guest breaks its queue
    interval: 1m
    input_series:
      - { series: 'zswapd_vhost_user_broken_queues', values: 0x4 1x5 }
    alert_rule_test:
      - { alertname: ZswapdBrokenQueue, eval_time: 5m, exp_alerts: [] }
      - alertname: ZswapdBrokenQueue
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A guest has broken its vhost-user queue
              description: Its requests wait until it reboots. The log names the device and the cause.

  - name: a small pool may save nothing, and a large one should
    interval: 1m
    input_series:
      - { series: 'zswapd_zswapped_bytes', values: 1e6x70 3e9x70 1e9x70 }
      - { series: 'zswapd_pool_bytes', values: 1e6x70 1e9x141 }
      - { series: 'zswapd_metadata_bytes', values: 1e5x212 }
    alert_rule_test:
      - { alertname: ZswapdSavingLittle, eval_time: 70m, exp_alerts: [] }
      - { alertname: ZswapdSavingLittle, eval_time: 140m, exp_alerts: [] }
      - alertname: ZswapdSavingLittle
        eval_time: 210m
        exp_alerts:
          - exp_labels: { severity: info }
            exp_annotations:
              summary: The cache saves next to no RAM
              description: The pages do not compress. A guest that encrypts its swap has this effect.

  - name: there are more devices than series
    interval: 1m
    input_series:
      - { series: 'zswapd_unlabelled_items{kind="device"}', values: 0x20 3x20 }
    alert_rule_test:
      - { alertname: ZswapdSeriesLimitReached, eval_time: 20m, exp_alerts: [] }
      - alertname: ZswapdSeriesLimitReached
        eval_time: 40m
        exp_alerts:
          - exp_labels: { severity: info, kind: device }
            exp_annotations:
              summary: Not every device has metrics
              description: Alerts by device and by cgroup miss those past the limit. /healthz lists every device in trouble.
