# Boots systemd with the units of deploy/systemd, and has it run the checks below. vda is from guest-disk.sh.
mount /dev/vda /mnt
for folder in dev proc sys; do mount --bind /$folder /mnt/$folder; done
echo 32768 >/proc/sys/vm/min_free_kbytes
units=/mnt/etc/systemd/system
deploy=/mnt/usr/local/lib/node_modules/zswapd/deploy/systemd
mkdir -p $units/zswapd.service.d /mnt/etc/zswapd
cp $deploy/*.service $units
cp $deploy/lock-memory.conf $units/zswapd.service.d
sed 's/maxSize: 20%/maxSize: 2M/; s/size: 4G/size: 256M/' $deploy/config.yaml >/mnt/etc/zswapd/config.yaml
chroot /mnt /usr/bin/systemd-sysusers - <$deploy/sysusers.conf
chroot /mnt /usr/bin/systemctl enable zswapd zswapd-swap

cat >$units/checks.service <<'UNIT'
[Unit]
Wants=multi-user.target systemd-journald.service
After=multi-user.target
[Service]
ExecStart=/bin/sh -e /checks
StandardOutput=journal+console
UNIT

# Stops after the daemon, to see how the machine's shutdown went.
cat >$units/last.service <<'UNIT'
[Unit]
DefaultDependencies=no
Before=zswapd.service shutdown.target
After=systemd-journald.service
Conflicts=shutdown.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStop=/bin/sh -e /checks after-shutdown
TimeoutStopSec=infinity
[Install]
WantedBy=multi-user.target
UNIT
chroot /mnt /usr/bin/systemctl enable last

cat >/mnt/checks <<'CHECKS'
report() { echo "$*" >/dev/ttyS1; }
fail() {
  report "failed: $*"
  journalctl --no-pager --lines=35 >/dev/console
  busybox poweroff -f
}
trap '[ $? = 0 ] || fail "a command of the checks"' EXIT
property() { systemctl show -P "$1" zswapd.service; }
status() { awk -v name="$1:" '$1 == name { print $2 }' "/proc/$(property MainPID)/status"; }
is_swapping() { grep -q '^/dev/nbd0 ' /proc/swaps; }
is_connected() { [ -e /sys/block/nbd0/pid ]; }
logged() { journalctl --no-pager --unit=zswapd --output=cat | grep -c "$1" || true; }
# A cgroup that is too small for a file in tmpfs pushes that out to swap.
push_to_swap() {
  mkdir -p /sys/fs/cgroup/small
  echo 4M >/sys/fs/cgroup/small/memory.high
  sh -c 'echo $$ >/sys/fs/cgroup/small/cgroup.procs; dd if=/usr/bin/node of=/dev/shm/pages bs=1M count=12 2>/dev/null'
  [ "$(awk '/nbd0/ { print $4 }' /proc/swaps)" -gt 6000 ] || fail "little was swapped out"
}
check_pages() { head -c 12582912 /usr/bin/node | cmp - /dev/shm/pages || fail "pages changed $1"; }

if [ "${1:-}" = after-shutdown ]; then
  [ -e /run/checked ] || fail "an early shutdown"
  ! is_swapping && ! is_connected || fail "swap outlived the daemon"
  check_pages "in the shutdown"
  [ "$(property Result)" = success ] || fail "the daemon did not stop cleanly"
  report "shutdown"
  report SUCCESS
  exit
fi

is_swapping || fail "no swap after boot"
[ "$(status Uid)" != 0 ] && [ "$(status CapPrm)" = 0000000000000000 ] || fail "the daemon has kept privileges"
[ "$(cat /sys/block/nbd0/queue/logical_block_size)" = 4096 ] || fail "the block size"
[ "$(cut -d' ' -f41 "/proc/$(property MainPID)/stat")" = 2 ] || fail "the daemon is not a real-time process"
report "boot"

push_to_swap
token=$(cat /var/lib/zswapd/token)
rest() { wget -qO- --header "Authorization: Bearer $token" "$@"; }
rest --post-data '{}' http://127.0.0.1:9747/v1/devices/swap0/recompress >/dev/null
rest http://127.0.0.1:9747/v1/stats | grep -q '"lz4":"liblz4"' || fail "no native codec"
[ "$(status VmSwap)" = 0 ] || fail "the daemon was swapped out"
report "swap"

sed -i 's/maxSize: 2M/maxSize: 3M/' /etc/zswapd/config.yaml
systemctl reload zswapd
until rest http://127.0.0.1:9747/v1/pool | grep -q '"maxSize":3145728'; do sleep 1; done
report "reload"

systemctl restart zswapd
until systemctl --quiet is-active zswapd-swap; do sleep 1; done
check_pages "in a restart"
[ "$(logged 'every page is saved')" = 1 ] || fail "the daemon did not stop cleanly"
[ "$(logged '"level":"\(warn\|error\|fatal\)"')" = 0 ] || fail "the daemon complained"
report "restart"

rm /dev/shm/pages
push_to_swap
kill -KILL "$(property MainPID)"
until [ "$(property NRestarts)$(property SubState)" = 1running ] && systemctl --quiet is-active zswapd-swap; do sleep 1; done
! cat /dev/shm/pages >/dev/null 2>&1 || fail "pages that a crash had lost were read without an error"
report "crash"

rm /dev/shm/pages
push_to_swap
touch /run/checked
systemctl poweroff
CHECKS

exec switch_root /mnt /usr/lib/systemd/systemd --unit=checks.service --show-status=no
