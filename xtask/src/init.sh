#!/bin/busybox sh
# The Linux guest's first process. A failed check reboots, which the hypervisor reports as a failure.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc
mount -t sysfs sys /sys
mount -t devtmpfs dev /dev

run() {
    echo "# $1"
    sh -c "$1"
    status=$?
    # Setting a terminal mode waits until the output has left the serial port.
    stty onlcr
    [ $status = 0 ] || reboot -f
}

run 'uname -a'
run 'cat /proc/cpuinfo'
run 'grep -ow hypervisor /proc/cpuinfo'
run 'grep -i reserved /proc/iomem'

# The hypervisor's image starts at 1 MiB. The read is an EPT violation, and the reader gets a signal.
run 'devmem 0x100000; [ $? -gt 128 ] && echo "the hypervisor is closed to the guest"'
# A second CPU is stopped and started again, which takes it through INIT once more.
second=/sys/devices/system/cpu/cpu1/online
if [ -e $second ]; then
    run "echo 0 >$second && echo 1 >$second"
    run 'taskset 2 grep ^Cpus_allowed_list /proc/self/status'
fi
run 'echo $((6 * 7)) | sha256sum'
echo '# poweroff -f'
stty onlcr
poweroff -f
