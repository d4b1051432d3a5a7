# vda is a root file system with a /workload.sh, and vdb is the swap device.
mkswap /dev/vdb
swapon -d /dev/vdb
mount /dev/vda /mnt
for folder in dev proc; do mount --bind /$folder /mnt/$folder; done
mount -t tmpfs -o size=0 tmpfs /mnt/tmp
PATH=/usr/bin:/bin chroot /mnt /bin/sh -e /workload.sh

# Programs that are still running would go on swapping. The pause is for trims that are under way.
kill -STOP -1 || true
sleep 3
report "livePages $(awk '/vdb/ { print $4 / 4 }' /proc/swaps)"
succeed
