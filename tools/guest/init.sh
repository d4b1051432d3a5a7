#!/bin/busybox sh
# The guest's first process: prepares the machine, then runs the scenario that guest.sh chose.
/bin/busybox --install -s /bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
for module in /modules/*; do insmod "$module"; done
rm -r /modules

report() { echo "$*" >/dev/ttyS1; }
vmstat() { awk -v name="$1" '$1 == name { print $2 }' /proc/vmstat; }

succeed() {
  report SUCCESS
  poweroff -f
}

fail() {
  report "failed: $*"
  poweroff -f
}

trap 'fail "the scenario stopped with status $?"' EXIT
set -e
. /scenario
