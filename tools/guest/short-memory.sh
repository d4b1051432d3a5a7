# vda is from guest-disk.sh, and vdb holds pages that do not compress. The daemon's pool is far larger than its memory.
# First a flood of pages, and then a neighbour, take more than there is. `scope` says what is short: v1, v2 or host.
mount /dev/vda /mnt
for folder in dev proc; do mount --bind /$folder /mnt/$folder; done
mount -t sysfs sysfs /mnt/sys
mkdir /dev/shm
mount -t tmpfs -o size=1G tmpfs /mnt/dev/shm
mount -t tmpfs -o size=0 tmpfs /tmp
ip link set lo up

groups=/mnt/sys/fs/cgroup
case $scope in
  v1)
    mount -t tmpfs tmpfs $groups
    mkdir $groups/memory
    mount -t cgroup -o memory cgroup $groups/memory
    group=$groups/memory/service
    mkdir $group
    echo 224M >$group/memory.limit_in_bytes
    ;;
  v2)
    mount -t cgroup2 cgroup2 $groups
    echo +memory >$groups/cgroup.subtree_control
    group=$groups/service
    mkdir $group
    echo 224M >$group/memory.max
    ;;
  host)
    mount -t cgroup2 cgroup2 $groups
    group=$groups
    ;;
esac
# Moves the subshell that calls it.
join_group() { echo 0 >$group/cgroup.procs; }
rest() { wget -qO- --header "Authorization: Bearer $(cat /mnt/var/lib/zswapd/token)" "http://127.0.0.1:9747/v1/$1"; }

cat >/mnt/etc/zswapd.yaml <<'CONFIG'
stateDir: /var/lib/zswapd
pool: { maxSize: 512M }
CONFIG
(join_group && exec chroot /mnt /usr/local/bin/zswapd serve --config /etc/zswapd.yaml) &
daemon=$!
until [ -e /mnt/var/lib/zswapd/daemon.json ]; do
  kill -0 $daemon || fail "the daemon did not start"
  sleep 1
done
# Under emulation, the swap file may not be open yet.
until chroot /mnt /usr/sbin/nbd-client -unix /var/lib/zswapd/nbd.sock /dev/nbd0 -name swap0 -block-size 4096; do sleep 2; done

dd if=/dev/vdb of=/dev/nbd0 bs=256k iflag=direct oflag=direct || fail "a store failed, after $(vmstat oom_kill) OOM kills"
report "flooded $(rest pool)"

(
  join_group
  for piece in $(seq 16); do
    head -c 4194304 /dev/zero >/tmp/$piece
    sleep 2
  done
)
report "squeezed $(rest pool)"

size_mib=$(($(blockdev --getsize64 /dev/vdb) >> 20))
[ "$(dd if=/dev/nbd0 bs=1M count=$size_mib iflag=direct | md5sum)" = "$(md5sum </dev/vdb)" ] || fail "the pages changed"
report "oomKills $(vmstat oom_kill)"
succeed
