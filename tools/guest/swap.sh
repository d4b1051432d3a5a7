# vda holds the pages, and vdb is the export. tmpfs has nowhere but swap to put what does not fit in RAM.
mkswap /dev/vdb
swapon -d /dev/vdb
mount -t tmpfs -o size=0 tmpfs /mnt
cp /dev/vda /mnt/pages || fail "the pages do not fit in RAM and swap together"

[ "$(md5sum </dev/vda)" = "$(md5sum </mnt/pages)" ] || fail "the pages changed in swap"
if dmesg | grep "I/O error"; then fail "the swap device gave I/O errors"; fi
[ "$(vmstat pswpin)" -gt 0 ] || fail "nothing came back from swap: the file is too small"
report "intact: $(vmstat pswpout) pages swapped out, $(vmstat pswpin) swapped in"
succeed
