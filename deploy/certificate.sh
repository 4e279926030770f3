#!/bin/sh
# Writes a private authority's certificate, and the key and certificate that the Dask processes share, to FOLDER.
# Whoever holds the key can run any code on the cluster. The authority's own key is thrown away.
set -eu
folder=${1:?usage: certificate.sh FOLDER}
umask 077
mkdir -p "$folder"
cd "$folder"
if [ -e tls.key ] || [ -e ca.key ]; then
    echo "$folder holds a key already. Name another folder." >&2
    exit 2
fi
trap 'rm -f ca.key' EXIT

issue() {
    openssl req -x509 -days 825 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc "$@"
}
issue -subj /CN=snnpl-authority -keyout ca.key -out ca.crt -addext keyUsage=critical,keyCertSign
issue -subj /CN=snnpl -keyout tls.key -out tls.crt -CA ca.crt -CAkey ca.key \
    -addext basicConstraints=critical,CA:FALSE -addext extendedKeyUsage=serverAuth,clientAuth
