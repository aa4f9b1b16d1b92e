# Goes after compose.yaml, if the deployment has a PCRF. A phone without a binding is then looked for there first.

services:
  bsf:
    environment:
      NF_DIAMETER__PCFS: >-
        {"pcrf.${EPC_DOMAIN:-epc.mnc0${MNC}.mcc${MCC}.3gppnetwork.org}": "${PCRF_IP}:${PCRF_BIND_PORT}"}
      NF_DIAMETER__FALLBACK: >-
        ["pcrf.${EPC_DOMAIN:-epc.mnc0${MNC}.mcc${MCC}.3gppnetwork.org}", "http://${PCF_IP}:7777"]

  pcrf:
    command: [bash, /mnt/nf/use-nf.sh, /open5gs_init.sh]
    environment:
      NF_IDENTITY: bsf.${EPC_DOMAIN:-epc.mnc0${MNC}.mcc${MCC}.3gppnetwork.org}
    volumes: !override
      - ./pcrf:/mnt/original:ro
      - ./nf:/mnt/nf:ro
      - ./log:/open5gs/install/var/log/open5gs
      - /etc/timezone:/etc/timezone:ro
      - /etc/localtime:/etc/localtime:ro
