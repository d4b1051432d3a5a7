# The guest swaps to a daemon that runs in the guest. vda is from guest-disk.sh, and vdb holds the pages.
mount /dev/vda /mnt
for folder in dev proc sys; do mount --bind /$folder /mnt/$folder; done
mount -t tmpfs -o size=0 tmpfs /tmp
ip link set lo up
echo 32768 >/proc/sys/vm/min_free_kbytes
inside() { chroot /mnt /usr/bin/env PATH=/usr/local/bin:/usr/bin:/usr/sbin "$@"; }
status_kib() { awk -v name="$1:" '$1 == name { print $2 }' /proc/$daemon/status; }

cat >/mnt/etc/zswapd.yaml <<'CONFIG'
stateDir: /var/lib/zswapd
lockMemory: true
pool: { maxSize: 16M, recompression: { automatic: false } }
devices:
  - { name: swap0, size: 1G, backing: { type: swapfile } }
  - { name: spare, size: 1M }
CONFIG
chroot /mnt /usr/local/bin/zswapd serve --config /etc/zswapd.yaml &
daemon=$!
until [ -e /mnt/var/lib/zswapd/daemon.json ]; do
  kill -0 $daemon || fail "the daemon did not start"
  sleep 1
done
inside nbd-client -unix /var/lib/zswapd/nbd.sock /dev/nbd0 -name swap0 -block-size 4096
inside nbd-client -unix /var/lib/zswapd/nbd.sock /dev/nbd1 -name spare -block-size 4096
dd if=/dev/vdb of=/dev/nbd1 bs=512k count=1 oflag=direct
inside nbd-client -d /dev/nbd1
inside mkswap /dev/nbd0
inside swapon --discard=pages /dev/nbd0
report "startRssKib $(status_kib VmRSS)"

# Both kinds of memory that get swapped, at once: a file in tmpfs, and the one huge buffer of dd.
expected=$(md5sum </dev/vdb)
for round in 1 2 3 4; do
  rm -f /tmp/pages
  cp /dev/vdb /tmp/pages &
  copy=$!
  buffered=$(dd if=/dev/vdb bs="$(blockdev --getsize64 /dev/vdb)" count=1 iflag=fullblock | md5sum)
  wait $copy
  [ "$buffered" = "$expected" ] || fail "anonymous memory changed in swap"
  report "round $round"
done

rest() { wget -qO- --header "Authorization: Bearer $(cat /mnt/var/lib/zswapd/token)" "$@"; }
# Starts a worker thread, which must have the flusher's flags and the round-robin policy like the others.
rest --post-data '{}' http://127.0.0.1:9747/v1/devices/spare/recompress &
request=$!
threads=0 flushers=0
while kill -0 $request 2>/dev/null; do
  set -- $(cat /proc/$daemon/task/*/stat 2>/dev/null |
    awk '{ sub(/.*\) /, ""); all++; if (and($7, 1572864) == 1572864 && $39 == 2) marked++ } END { print all, marked + 0 }')
  [ "$1" -lt $threads ] || threads=$1 flushers=$2
  sleep 2
done
wait $request || fail "recompression failed"
[ "$(md5sum </tmp/pages)" = "$expected" ] || fail "tmpfs changed in swap"

report "threads $threads"
report "flusherThreads $flushers"
report "oomScoreAdjust $(cat /proc/$daemon/oom_score_adj)"
report "swapKib $(status_kib VmSwap)"
report "peakRssKib $(status_kib VmHWM)"
for counter in pswpout pswpin oom_kill; do report "$counter $(vmstat $counter)"; done
report "stats $(rest http://127.0.0.1:9747/v1/stats)"

rm /tmp/pages
inside swapoff /dev/nbd0
inside nbd-client -d /dev/nbd0
kill $daemon
wait $daemon || fail "the daemon did not stop cleanly"
succeed
