# Alerts for zswapd. Two of them expect the scrape job to be named zswapd.
groups:
  - name: zswapd
    rules:
      - alert: ZswapdDown
        expr: up{job="zswapd"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: zswapd does not answer
          description: Guests wait for reconnect-delay, and are then paused (rerror=stop) or get I/O errors. Read the daemon's log.

      - alert: ZswapdNotScraped
        expr: absent(up{job="zswapd"})
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Prometheus has no job named zswapd
          description: Until it has one, nothing tells you that the daemon is down.

      - alert: ZswapdRestarting
        expr: changes(zswapd_process_start_time_seconds[30m]) > 2
        labels: { severity: warning }
        annotations:
          summary: zswapd keeps restarting
          description: Guests pause each time. Read the daemon's log, and look for OOM kills.

      - alert: ZswapdNoSharedMemory
        expr: zswapd_shared_memory_problem == 1
        labels: { severity: warning }
        annotations:
          summary: The pages would not outlast the daemon
          description: A crash would lose pages. "zswapd status" names the cause.

      - alert: ZswapdDeviceLost
        expr: zswapd_device_lost == 1
        labels: { severity: critical }
        annotations:
          summary: Device {{ $labels.device }} lost its pages in a crash
          description: It refuses clients. Power off whatever swapped onto it, even if it is paused, then run "zswapd reset".

      - alert: ZswapdDeviceUnavailable
        expr: zswapd_device_unavailable == 1
        labels: { severity: critical }
        annotations:
          summary: Device {{ $labels.device }} cannot be opened
          description: It refuses clients. "zswapd status" names the cause; mend that, then run "zswapd retry".

      - alert: ZswapdBackingDegraded
        expr: zswapd_device_degraded == 1 unless zswapd_device_unavailable == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: The backing store of {{ $labels.device }} is full, slow or failing
          description: '"zswapd status" names the cause.'

      - alert: ZswapdStoresFailing
        expr: increase(zswapd_failed_stores_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Stores fail with {{ $labels.reason }}
          description: Writes are refused; the old pages are intact. A guest with werror=report keeps them in its RAM, and with QEMU's default a lack of room pauses it until you resume it. For backlog, NBD clients only wait. Raise the limit, or add or mend a backing store.

      - alert: ZswapdLoadsFailing
        expr: increase(zswapd_device_failed_reads_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Loads from {{ $labels.device }} fail
          description: A guest with rerror=stop is paused; in any other, the programs that need those pages are killed. Check the backing store, then resume paused guests.

      - alert: ZswapdChecksumFailures
        expr: increase(zswapd_decompress_fail_total[1h]) > 0
        labels: { severity: critical }
        annotations:
          summary: A page failed its checksum
          description: Its reader got an error. Suspect the RAM, the backing store or a driver plugin.

      - alert: ZswapdDriverFailing
        expr: increase(zswapd_driver_fail_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: The pool's driver fails
          description: Move to another with "zswapd pool set"; the old pool drains by itself.

      - alert: ZswapdPoolFull
        expr: zswapd_pool_full == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The pool has been full for 15 minutes
          description: Writeback is off or cannot keep up. Raise pool.maxSize, or add a backing store.

      - alert: ZswapdMemoryShort
        expr: zswapd_memory_short == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The host or the daemon's cgroup has been short of memory for 15 minutes
          description: The pool is kept below its limit, so more pages go to disk. Free some memory, or lower pool.maxSize.

      - alert: ZswapdCgroupNearlyFull
        expr: |
          (zswapd_cgroup_zswap_current_bytes > 0.9 * zswapd_cgroup_zswap_max_bytes
            or zswapd_cgroup_pool_bytes > 1.8 * zswapd_cgroup_zswap_max_bytes)
          and zswapd_cgroup_writeback_enabled == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Cgroup {{ $labels.cgroup }} is near its limit, with writeback off
          description: At the limit its stores will fail. Raise zswapMax, or turn writeback on.

      - alert: ZswapdWritebackBudgetSpent
        expr: zswapd_device_writeback_budget_bytes == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The writeback budget of {{ $labels.device }} is spent
          description: Its pages now stay in RAM, and stores fail once that is full. Set writebackBudget again to refill it.

      - alert: ZswapdSlowReads
        expr: >
          histogram_quantile(0.99, rate(zswapd_nbd_request_duration_seconds_bucket{command="read"}[5m])) > 0.25
          or histogram_quantile(0.99, rate(zswapd_vhost_user_request_duration_seconds_bucket{command="read"}[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One read in a hundred takes over 250 ms
          description: The backing store is slow, or the daemon is short of CPU.

      - alert: ZswapdConnectionsRefused
        expr: increase(zswapd_nbd_refused_connections_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: NBD clients are turned away
          description: Raise nbd.maxConnections, or find the client that leaks connections.

      - alert: ZswapdBrokenQueue
        expr: zswapd_vhost_user_broken_queues > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: A guest has broken its vhost-user queue
          description: Its requests wait until it reboots. The log names the device and the cause.

      - alert: ZswapdSavingLittle
        expr: |
          zswapd_zswapped_bytes < 1.2 * (zswapd_pool_bytes + zswapd_metadata_bytes)
          and zswapd_pool_bytes > 256 * 2^20
        for: 1h
        labels: { severity: info }
        annotations:
          summary: The cache saves next to no RAM
          description: The pages do not compress. A guest that encrypts its swap has this effect.

      - alert: ZswapdSeriesLimitReached
        expr: zswapd_unlabelled_items > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: Not every {{ $labels.kind }} has metrics
          description: Alerts by device and by cgroup miss those past the limit. /healthz lists every device in trouble.
