#!/bin/busybox sh
# The guest's first process: runs /.script, or else a shell, and powers off.
# xtask/src/linux/guest/session.rs is the other end of its ports.

/bin/busybox --install -s /bin
export PATH=/bin HOME=/
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mount -t tracefs tracefs /sys/kernel/tracing
exec </dev/null >/dev/kmsg 2>&1
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
ip link set lo up

until [ -e /dev/vport0p3 ]; do sleep 0.05; done
# A port can be open only once, and a pipe any number of times.
mkfifo /dev/output /dev/errors
cat /dev/output >/dev/vport0p1 &
output=$!
cat /dev/errors >/dev/vport0p2 &
errors=$!
echo -1000 | tee /proc/$output/oom_score_adj >/proc/$errors/oom_score_adj
exec 3>/dev/output 4>/dev/errors

if [ -e /.script ]; then
	setsid sh /.script >&3 2>&4 3>&- 4>&-
else
	setsid -c sh -i <>/dev/hvc0 >&0 2>&0 3>&- 4>&-
fi
status=$?

# What the job has left running would keep the pipes open. Kernel threads ignore this.
exec 3>&- 4>&-
while [ -e /proc/$output ] || [ -e /proc/$errors ]; do
	for process in /proc/[0-9]*; do
		case ${process#/proc/} in
		1 | "$output" | "$errors") ;;
		*) [ -e "$process/exe" ] && kill -KILL "${process#/proc/}" 2>/dev/null ;;
		esac
	done
	sleep 0.02
done

[ -e /sys/kernel/slub/check ] && echo 1 >/sys/kernel/slub/check
echo $status >/dev/vport0p3
poweroff -f
