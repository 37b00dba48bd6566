#!/bin/sh
# Makes new mount and process namespaces look like Lambda, and runs the runtime client in them.
# Arguments: the function's folder, the runtime client's, Node's, the tests' shared folder, the checkout, the size of
# the temporary disk in MB, and then the function's variables.
set -eu
task=$1 runtime=$2 lang=$3 shared=$4 checkout=$5 disk_mb=$6
shift 6

mount -t tmpfs -o mode=755 var /var
mkdir /var/task /var/runtime /var/lang /var/shared /var/outer-proc
# Processes have other ids in here. A worker reads from this the id by which a test knows it.
mount --bind -o ro /proc /var/outer-proc
mount -t proc proc /proc
mount --bind -o ro "$task" /var/task
mount --bind -o ro "$runtime" /var/runtime
mount --bind -o ro "$lang" /var/lang
mount --bind "$shared" /var/shared
cd /var/task

for hidden in "$checkout" /root /home /dev/shm; do
  if [ -d "$hidden" ]; then mount -t tmpfs -o ro,mode=755 hidden "$hidden"; fi
done
mount -t tmpfs -o "size=${disk_mb}m,mode=1777" tmp /tmp
mkdir -p "$shared"
mount --bind /var/shared "$shared"
mount -o remount,bind,ro /var
mount -o remount,bind,ro /

# This shell stays as the first process, to reap orphans.
prlimit --nofile=1024 setpriv --reuid=65534 --regid=65534 --clear-groups env -i "$@" /var/lang/bin/node /var/runtime/index.mjs
exit
