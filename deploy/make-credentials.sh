#!/usr/bin/env bash
# Makes a private authority, the broker's certificate, and a certificate and a password for each user.
#
#   deploy/make-credentials.sh [FOLDER [TRAIN_ID...]]    adds what is missing, and renews what expires within 90 days
#   deploy/make-credentials.sh --renew FOLDER USER...    renews these now
#   deploy/make-credentials.sh --remove FOLDER USER...   revokes their certificates, and takes their passwords out
#
# The user `simulator`, for the Compose profile `demo`, is made only if it is named like a train.
# BROKER_NAMES=DNS:a,IP:10.0.0.5 adds names for the broker, and DAYS says how long a certificate lasts (825).
# For a new authority, delete ca.key and run it again. Each user gets a folder, to be given to that user alone.
set -euo pipefail
refuse() {
  echo "$1" >&2
  exit 2
}
action=add
case ${1:-} in
--renew | --remove) action=${1#--} && shift && { [ $# -ge 2 ] || refuse "--$action needs the folder and a user"; } ;;
-*) refuse "$1 is not among --renew and --remove" ;;
esac
folder=${1:-$(dirname "$0")/credentials}
[ $# -eq 0 ] || shift
for user in "$@"; do
  [[ $user =~ ^[[:alnum:]][[:alnum:]_.-]*$ && $user != ato-advisor-* && ($user != broker || $action == renew) ]] ||
    refuse "$user cannot be a user name here: use letters, digits, _ . and -"
  [[ $action == add || -d $folder/$user ]] || refuse "$folder has no user $user"
done
mkdir -p "$folder"
chmod 700 "$folder" # This keeps others out. What is inside is readable, for the containers that mount it as other users.
cd "$folder"
umask 022
mkdir -p broker .issued
touch broker/passwords .removed

quietly() { # openssl chatters on standard error, which matters only if it fails
  local said
  said=$(openssl "$@" 2>&1) || { echo "$said" >&2 && exit 1; }
}
new_key() { quietly genpkey -algorithm ec -pkeyopt ec_paramgen_curve:prime256v1 -out "$1"; }

# The wayside users have an authority of their own, so that the broker can keep trains off their listener.
authority() { # name, title
  [ ! -f "$1.key" ] || return 0
  new_key "$1.key"
  quietly req -x509 -key "$1.key" -out "$1.crt" -days 3650 -subj "/CN=ato-advisor $2 $(openssl rand -hex 4)" \
    -addext keyUsage=critical,keyCertSign,cRLSign
  : >".$1.index"
}
[ -f ca.key ] || rm -f wayside-ca.key
authority ca authority
authority wayside-ca "wayside authority"
openssl x509 -in ca.crt -out .ca.crt
cat .ca.crt wayside-ca.crt >ca.crt

as_authority() { # name, arguments of `openssl ca`
  touch ".$1.index"
  echo "unique_subject = no" >".$1.index.attr"
  printf '[ca]\ndefault_ca=own\n[own]\ndatabase=.%s.index\ndefault_md=sha256\n' "$1" >.conf
  quietly ca -config .conf -cert "$1.crt" -keyfile "$1.key" "${@:2}"
}
signed_by() { # authority, certificate
  openssl verify -no_check_time -no-CApath -no-CAstore -CAfile "${1/#ca/.ca}.crt" "$2" >/dev/null 2>&1
}
put() { cp "$1" "$2.new" && mv "$2.new" "$2"; } # whoever reads it finds the old file or the new

issue() { # name, whether to renew it in any case, extensions
  local by=ca own=$1/$1
  [[ ! $1 =~ ^(advisor|ats|simulator)$ ]] || by=wayside-ca
  mkdir -p "$1" ".issued/$1"
  put ca.crt "$1/ca.crt"
  if [ -f "$own.crt" ]; then # a copy of each is kept, so that all can be revoked
    cp "$own.crt" ".issued/$1/$(openssl x509 -in "$own.crt" -noout -serial | cut -d= -f2).crt"
    if [ "$2" = no ] && signed_by $by "$own.crt" && openssl x509 -in "$own.crt" -checkend $((90 * 86400)) >/dev/null; then
      return 0
    fi
  fi
  [ -f "$own.key" ] || { new_key "$own.key" && chmod 644 "$own.key"; }
  quietly req -new -key "$own.key" -subj "/CN=$1" -out .request
  printf '%s\n' authorityKeyIdentifier=keyid "${@:3}" >.extensions
  quietly x509 -req -in .request -CA $by.crt -CAkey $by.key -set_serial "0x$(openssl rand -hex 16)" \
    -days "${DAYS:-825}" -extfile .extensions -out .certificate
  put .certificate "$own.crt"
  echo "Issued $own.crt"
}

without_password() { awk -F: -v user="$1" '$1 != user' broker/passwords >.passwords && put .passwords broker/passwords; }

give_password() {
  [ ! -f "$1/password" ] || return 0
  without_password "$1"
  openssl rand -hex 24 >"$1/password"
  # Mosquitto's own hash, made here so that no password passes through a command line.
  python3 - "$1" >>broker/passwords <<'PYTHON'
import base64, hashlib, os, sys
salt = os.urandom(12)
digest = hashlib.pbkdf2_hmac("sha512", open(f"{sys.argv[1]}/password", "rb").read().strip(), salt, 101)
print(f"{sys.argv[1]}:$7$101${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}")
PYTHON
}

remove() {
  local by certificate serial
  for certificate in ".issued/$1"/*.crt "$1/$1.crt"; do
    for by in ca wayside-ca; do
      signed_by $by "$certificate" || continue
      serial=$(openssl x509 -in "$certificate" -noout -serial | cut -d= -f2)
      grep -qs "$serial" ".$by.index" || as_authority $by -revoke "$certificate"
    done
  done
  without_password "$1"
  rm -rf "./$1" ".issued/$1"
  echo "$1" >>.removed
  echo "Removed $1"
}

named() { [[ $action == renew && " $users " == *" $1 "* ]] && echo yes || echo no; }
users=$*
for user in "$@"; do
  if [ "$action" = remove ]; then remove "$user"; else mkdir -p "$user"; fi
done
for user in advisor ats; do
  grep -qxF "$user" .removed || mkdir -p "$user"
done
# The broker keeps the names that it has, and gains any that are new.
names=$(openssl x509 -in broker/broker.crt -noout -ext subjectAltName 2>/dev/null | tail -n +2 | sed 's/IP Address/IP/g; s/ //g') || true
wanted=$(echo "DNS:broker,DNS:localhost,IP:127.0.0.1,$names,${BROKER_NAMES:-}" | tr , '\n' | awk 'NF && !seen[$0]++' | paste -sd, -)
issue broker "$([ "$wanted" = "$names" ] && named broker || echo yes)" extendedKeyUsage=serverAuth "subjectAltName=$wanted"
for user in */; do
  user=${user%/}
  [ "$user" != broker ] || continue
  issue "$user" "$(named "$user")" extendedKeyUsage=clientAuth
  give_password "$user"
done
for by in ca wayside-ca; do as_authority $by -gencrl -crldays 3650 -out ".$by.crl"; done
cat .ca.crl .wayside-ca.crl >.revoked && put .revoked broker/revoked.crl
put wayside-ca.crt broker/wayside-ca.crt
echo "Credentials are in $PWD. Restart the broker if its certificate was issued, or a user was added or removed."
