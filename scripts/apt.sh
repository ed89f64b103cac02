# shellcheck shell=bash
# Usage: apt_install PACKAGE...
# Installs those that are missing. It says which, and asks before it uses sudo.
apt_install() {
    local package answer missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=120)
    command -v apt-get >/dev/null || return
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed" ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null || [[ ! -t 0 ]]; then
            echo "lrsg set-up: Cannot ask for sudo here. As root, run: apt-get install ${missing[*]}" >&2
            return 1
        fi
        read -r -p "lrsg set-up: Install ${missing[*]} with sudo apt-get? [y/N] " answer
        [[ $answer == [yY]* ]] || return
        apt=(sudo "${apt[@]}")
    fi
    echo "lrsg set-up: Installing with apt-get: ${missing[*]}" >&2
    "${apt[@]}" update </dev/null >&2 || true # one broken source need not stop the install
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" </dev/null >/dev/null
}
