#!/bin/sh
# mixed-load SECONDS: runs every kind of load at once, each at least once.
# It fails if any of them does.

end=$(($(date +%s) + ${1:-10}))

forks() {
	for _ in 1 2 3 4 5; do
		sh -c 'exec true' || return
	done
	workers forks 20
}

pipes() {
	[ "$(seq 2000 | cat | sort -rn | tr 9 8 | wc -l)" = 2000 ]
}

sockets() {
	workers messages 200 && workers connections 10
}

# files_in FOLDER: what is read back must be what was written.
files_in() {
	mkdir "$1/work" && (cd "$1/work" && workers files 50) &&
		cp /bin/workers "$1/work/copy" && ln -s copy "$1/work/link" && sync &&
		cmp /bin/workers "$1/work/link" && rm -r "$1/work"
}

tmpfs() {
	mount -t tmpfs tmpfs /mnt/tmpfs && files_in /mnt/tmpfs && umount /mnt/tmpfs
}

ext4() {
	mount -t ext4 /dev/ram0 /mnt/ext4 && files_in /mnt/ext4 && umount /mnt/ext4
}

namespaces() {
	unshare -m -u -i -n -p -f sh -c 'hostname inner && ip link set lo up && workers connections 1'
}

modules() {
	insmod /modules/slab-api.ko && rmmod slab_api
}

hotplug() {
	for online in /sys/devices/system/cpu/cpu[1-9]*/online; do
		[ -e "$online" ] || break
		echo 0 >"$online" && sleep 0.1 && echo 1 >"$online" || return
		[ "$(date +%s)" -lt $end ] || break
	done
	sleep 0.5
}

caches() {
	echo 3 >/proc/sys/vm/drop_caches && echo 1 >/sys/kernel/slab/dentry/shrink &&
		cat /proc/slabinfo /sys/kernel/slab/kmalloc-64/objects >/dev/null && sleep 1
}

# The process must be killed, which a shell reports as 128 + 9.
oom() {
	sh -c 'workers hog; [ $? = 137 ]' 2>/dev/null && sleep 2
}

repeat() {
	rounds=0
	while [ $rounds = 0 ] || [ "$(date +%s)" -lt $end ]; do
		$1 || { echo "mixed-load: $1 failed"; return 1; }
		rounds=$((rounds + 1))
	done
	echo "mixed-load: $1, $rounds rounds"
}

mkdir -p /mnt/tmpfs /mnt/ext4
mke2fs /dev/ram0 >/dev/null || exit
# Only the hog is for the OOM killer, and it gives this up.
echo -1000 >/proc/$$/oom_score_adj

jobs=
for load in forks pipes sockets tmpfs ext4 namespaces modules hotplug caches oom; do
	repeat $load &
	jobs="$jobs $!"
done
status=0
for job in $jobs; do
	wait "$job" || status=1
done
exit $status
