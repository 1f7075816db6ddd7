#!/bin/sh
# Installs the Debian packages that are missing, or as a user says how to.
# Usage: system-libraries.sh [viewer | python PYTHON]. With no argument: what the tests need.
set -eu
command -v dpkg-query >/dev/null || exit 0

qt="libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libglib2.0-0 libfontconfig1 libdbus-1-3
    libxkbcommon-x11-0 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0
    libxcb-render-util0 libxcb-shape0 libxcb-xinerama0 fonts-dejavu-core"
# For the tests of the report. Ubuntu has it only as a snap, and there they skip without it.
browser=$(grep -qx ID=debian /etc/os-release && echo " chromium" || true)
case "${1:-}" in
    python) "$2" -c "import ensurepip" 2>/dev/null && exit 0; wanted="python3-venv" ;;
    viewer) wanted="$qt" ;;
    *) wanted="$qt xvfb xauth$browser" ;;
esac

missing=""
for package in $wanted; do
    # Newer releases add t64 to some names.
    dpkg-query -W -f '${Status}\n' "$package" "${package}t64" 2>/dev/null |
        grep -q "ok installed" || missing="$missing $package"
done
[ -z "$missing" ] && exit 0

if [ "$(id -u)" -ne 0 ]; then
    echo "System packages are missing. Run: sudo apt-get update && sudo apt-get install -y$missing" >&2
    exit 1
fi
apt-get update -qq
# shellcheck disable=SC2086
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
