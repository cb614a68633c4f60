# Stands in for a freshly flashed Raspberry Pi OS Lite: systemd, sshd, sudo, and Python with no pip.
ARG BASE
FROM $BASE
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-server python3 sudo systemd \
    && rm -rf /var/lib/apt/lists/*
RUN groupadd --system gpio \
    && useradd --create-home pi \
    && echo 'pi ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/pi \
    && useradd --create-home careful \
    && echo 'careful ALL=(ALL) ALL' >/etc/sudoers.d/careful \
    # The kernel, its modules and the consoles are not the container's to set up.
    && systemctl mask systemd-sysctl.service systemd-binfmt.service systemd-modules-load.service \
        modprobe@.service proc-sys-fs-binfmt_misc.automount getty.target timers.target \
        systemd-pstore.service systemd-logind.service
ENV container=docker
STOPSIGNAL SIGRTMIN+3
# Docker mounts the container's own control groups read-only, and systemd must write to them.
CMD ["sh", "-c", "umount -R /sys/fs/cgroup && mount -t cgroup2 none /sys/fs/cgroup && exec /lib/systemd/systemd"]
