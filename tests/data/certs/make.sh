#!/bin/sh
# Makes pem/ and store-v1/ again with OpenSSL 3. The keys protect nothing.
# Every certificate is valid from 2020 to the end of 9999, so that no test depends on today's date.
set -eu
cd "$(dirname "$0")"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
rm -rf pem store-v1
mkdir pem
cd pem

: >"$work/index"
cat >"$work/ca.cnf" <<CNF
[ca]
default_ca = test
[test]
database = $work/index
new_certs_dir = $work
serial = $work/serial
rand_serial = yes
default_md = default
unique_subject = no
policy = any
[any]
commonName = supplied
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
[leaf]
basicConstraints = critical, CA:FALSE
extendedKeyUsage = serverAuth, clientAuth
subjectAltName = DNS:localhost, IP:127.0.0.1
CNF

# sign NAME SUBJECT EXTENSIONS SIGNER
sign() {
    openssl req -new -key "$1.key" -subj "$2" -out "$work/csr"
    if [ "$1" = "$4" ]; then signer=-selfsign; else signer="-cert $4.crt"; fi
    # shellcheck disable=SC2086
    openssl ca -batch -notext -preserveDN -config "$work/ca.cnf" -extensions "$3" $signer -keyfile "$4.key" \
        -startdate 20200101000000Z -enddate 99991231235959Z -in "$work/csr" -out "$1.crt"
}
ec_key() { openssl ecparam -name "$2" -genkey -noout -out "$1.key"; }

openssl genrsa -traditional -out root.key 2048
sign root "/O=lanebus tests/CN=root" authority root
ec_key intermediate secp384r1
sign intermediate "/O=lanebus tests/CN=intermediate" authority root
openssl genpkey -algorithm ed25519 -out other-root.key
sign other-root "/CN=other root" authority other-root
ec_key two-dc-root prime256v1
sign two-dc-root "/DC=example/DC=corp/CN=root" authority two-dc-root

openssl genrsa -traditional -out rsa.key 2048
ec_key p384 secp384r1
ec_key p521 secp521r1
openssl ecparam -name prime256v1 -genkey -out p256.key # Starts with EC PARAMETERS.
openssl genpkey -algorithm ed25519 -out ed25519.key
for name in rsa p256 p384 p521 ed25519; do sign $name /CN=localhost leaf intermediate; done
for name in rsa p256 p384; do openssl pkey -in $name.key -out $name-pkcs8.key; done

openssl pkey -in p256.key -aes256 -passout pass:test -out encrypted-pkcs8.key
openssl rsa -in rsa.key -traditional -aes256 -passout pass:test -out encrypted-pkcs1.key
openssl x509 -in p256.crt -text -out p256-text.crt
openssl x509 -in p256.crt -outform der -out p256.der
openssl pkcs12 -export -in p256.crt -inkey p256.key -certfile intermediate.crt -passout pass: |
    openssl pkcs12 -passin pass: -nodes -out p256-from-pkcs12.pem

for name in rsa p384 ed25519; do
    openssl req -new -key $name.key -subj /CN=admin -addext subjectAltName=DNS:localhost \
        -addext basicConstraints=CA:TRUE -out $name-wants-ca.csr
done
openssl req -new -newkey rsa:1024 -nodes -keyout "$work/weak.key" -sha1 -subj /CN=localhost \
    -addext subjectAltName=DNS:localhost -out rsa-1024.csr
openssl req -new -key p256.key -subj /CN=localhost -out no-names.csr
openssl req -new -key p256.key -subj /CN=localhost -out email.csr \
    -addext subjectAltName=DNS:localhost,email:admin@example.com

# Format version 1, written from its description and not by the code that reads it.
set=..set-0123456789abcdef
mkdir -p ../store-v1/$set
cat p256.crt intermediate.crt >../store-v1/$set/tls.crt
cp p256-pkcs8.key ../store-v1/$set/tls.key
cp root.crt ../store-v1/$set/ca.crt
cd ../store-v1
printf 'format=1\nowner=server\n' >.lanebus
ln -s $set ..data
for name in tls.crt tls.key ca.crt; do ln -s ..data/$name $name; done
