# Makes nf the BSF of docker_open5gs, and the Rx peer of its P-CSCF.
# Copy this folder to the top of docker_open5gs as `nf`. Then, from there:
#   docker compose -f sa-vonr-deploy.yaml -f nf/compose.yaml up
#   docker compose -f deploy-all.yaml -f nf/compose.yaml -f nf/with-4g.yaml up
# Paths and variables are those of docker_open5gs. If your MNC has three digits, add EPC_DOMAIN to its .env.

services:
  bsf:
    image: nf-cluster:0.2.0
    pull_policy: never
    env_file: !reset []
    environment: !override
      NF_CONFIG: /etc/nf/nf.toml
      NF_SERVER__HOST: ${BSF_IP}
      NF_NRF__SCP_URI: http://${SCP_IP}:7777
      # The PCRF sends an ASR only to a peer in its own realm.
      NF_DIAMETER__ORIGIN_HOST: &identity bsf.${EPC_DOMAIN:-epc.mnc0${MNC}.mcc${MCC}.3gppnetwork.org}
      NF_DIAMETER__ALLOW: ${TEST_NETWORK}
      NF_DIAMETER__FALLBACK: '["http://${PCF_IP}:7777"]'
    volumes: !override
      - ./nf/nf.toml:/etc/nf/nf.toml:ro
      - nf:/var/lib/nf
    cap_drop: [ALL]
    stop_grace_period: 45s

  pcscf:
    command: [bash, /mnt/nf/use-nf.sh, /kamailio_init.sh]
    environment:
      # 5G would turn Rx off.
      DEPLOY_MODE: ALL
      NF_IDENTITY: *identity
    extra_hosts:
      - bsf.${EPC_DOMAIN:-epc.mnc0${MNC}.mcc${MCC}.3gppnetwork.org}:${BSF_IP}
    volumes: !override
      - ./pcscf:/mnt/original:ro
      - ./nf:/mnt/nf:ro
      - /etc/timezone:/etc/timezone:ro
      - /etc/localtime:/etc/localtime:ro
    # Kamailio dials only every 30 seconds.
    depends_on:
      bsf: {condition: service_healthy}

volumes:
  nf:
