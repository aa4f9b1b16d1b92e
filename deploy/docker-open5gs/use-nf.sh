#!/bin/bash
# Runs in the container of the P-CSCF or the PCRF. It names nf as the Rx peer in a copy of
# their settings, and then starts the container as usual. Your files stay as they are.
set -eu

copy=/mnt/$COMPONENT_NAME
mkdir -p "$copy"
cp -a /mnt/original/. "$copy"

if [ "$COMPONENT_NAME" = pcscf ]; then
    file=$copy/pcscf.xml
    sed -i "s/\"pcrf\.EPC_DOMAIN\"/\"$NF_IDENTITY\"/; s/PCRF_BIND_PORT/3868/" "$file"
else
    file=$copy/pcrf.conf
    sed -i "/^ConnectPeer = \"pcscf\./c ConnectPeer = \"$NF_IDENTITY\" { ConnectTo = \"$BSF_IP\"; Port = 3868; No_TLS; No_SCTP; };" "$file"
fi

if ! grep -qF "$NF_IDENTITY" "$file"; then
    echo "$file does not name the Rx peer in the way that $0 expects" >&2
    exit 1
fi
exec "$@"
