# deploy/make-credentials.sh && docker compose -f deploy/compose.yaml up --build
# The live view is then on http://127.0.0.1:8080/ (the standby's on 8081), and the simulator's report in the volume `results`.
version: "3.8"

x-ato: &ato
  image: ${IMAGE:-ato-advisor}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-daemon: &daemon
  <<: *ato
  restart: unless-stopped
  depends_on: [broker]
  environment:
    ATO_LINE: guangzhou-7
    ATO_BROKER: mqtts://broker:8885
    ATO_CLOCK: messages  # for the simulator; `wall` beside a railway
    ATO_HTTP: 0.0.0.0:8080
    ATO_CA_FILE: /credentials/ca.crt
    ATO_CERT_FILE: /credentials/advisor.crt
    ATO_KEY_FILE: /credentials/advisor.key

services:
  broker:
    image: ${BROKER_IMAGE:-eclipse-mosquitto:2.0}
    user: "1883:1883"
    read_only: true
    restart: unless-stopped
    ports:
      - 127.0.0.1:${CERTIFICATE_PORT:-8883}:8883
      - 127.0.0.1:${PASSWORD_PORT:-8884}:8884
      - 127.0.0.1:${WAYSIDE_PORT:-8885}:8885
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - ${CREDENTIALS:-./credentials}/broker:/mosquitto/credentials:ro

  advisor:
    <<: *daemon
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args: ["BASE=${BASE_IMAGE:-python:3.11-slim-bookworm}"]
    ports: ["127.0.0.1:${VIEW_PORT:-8080}:8080"]
    volumes:
      - plans:/data
      - ${CREDENTIALS:-./credentials}/advisor:/credentials:ro

  standby:
    <<: *daemon
    command: ato-advisor serve --standby
    depends_on: [broker, advisor]
    ports: ["127.0.0.1:${STANDBY_VIEW_PORT:-8081}:8080"]
    volumes:
      - standby-plans:/data
      - ${CREDENTIALS:-./credentials}/advisor:/credentials:ro

  simulator:
    <<: *ato
    depends_on:
      advisor: {condition: service_healthy}
    healthcheck: {disable: true}
    command: ato-sim run guangzhou-7 --mode coordinated --from 07:00 --to 09:00 --broker mqtts://broker:8885 --out /data/run
    environment:
      ATO_CA_FILE: /credentials/ca.crt
      ATO_CERT_FILE: /credentials/simulator.crt
      ATO_KEY_FILE: /credentials/simulator.key
    volumes:
      - results:/data
      - ${CREDENTIALS:-./credentials}/simulator:/credentials:ro

volumes:
  plans:
  standby-plans:
  results:
