# Beside a railway: the broker, a daemon and its standby. The live views are on http://127.0.0.1:8080/ and 8081.
#   deploy/make-credentials.sh && docker compose -f deploy/compose.yaml up --build
# To try it out, the profile `demo` has a simulator, with a broker and a daemon of its own on a network of their own.
# Its live view is on 8082, and its report goes to the volume `results`.
#   deploy/make-credentials.sh deploy/credentials simulator && docker compose -f deploy/compose.yaml up --build simulator
version: "3.9"

x-ato: &ato
  image: ${IMAGE:-ato-advisor}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-build: &build
  context: ..
  dockerfile: deploy/Dockerfile
  args: ["BASE=${BASE_IMAGE:-python:3.11-slim-bookworm}"]

x-settings: &settings
  ATO_LINE: ${LINE:-guangzhou-7}
  ATO_BROKER: mqtts://broker:8885
  ATO_HTTP: 0.0.0.0:8080
  ATO_CA_FILE: /credentials/ca.crt
  ATO_CERT_FILE: /credentials/advisor.crt
  ATO_KEY_FILE: /credentials/advisor.key

x-daemon: &daemon
  <<: *ato
  restart: unless-stopped
  depends_on: [broker]
  environment: *settings

x-broker: &broker
  image: ${BROKER_IMAGE:-eclipse-mosquitto:2.0}
  user: "1883:1883"
  read_only: true

services:
  broker:
    <<: *broker
    restart: unless-stopped
    ports:
      - 127.0.0.1:${CERTIFICATE_PORT:-8883}:8883
      - 127.0.0.1:${PASSWORD_PORT:-8884}:8884
      - 127.0.0.1:${WAYSIDE_PORT:-8885}:8885
    volumes:
      - ./mosquitto:/mosquitto/config:ro
      - ${CREDENTIALS:-./credentials}/broker:/mosquitto/credentials:ro
      - broker-data:/mosquitto/data

  advisor:
    <<: *daemon
    build: *build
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

  demo-broker:
    <<: *broker
    profiles: [demo]
    networks:
      demo: {aliases: [broker]}
    tmpfs: ["/mosquitto/data:mode=1777"]
    volumes:
      - ./mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto/demo.acl:/mosquitto/config/acl:ro
      - ${CREDENTIALS:-./credentials}/broker:/mosquitto/credentials:ro

  demo-advisor:
    <<: *ato
    build: *build
    profiles: [demo]
    networks: [demo]
    depends_on: [demo-broker]
    command: ato-advisor serve guangzhou-7 --clock messages --no-keep-orders
    environment: *settings
    ports: ["127.0.0.1:${DEMO_VIEW_PORT:-8082}:8080"]
    volumes:
      - demo-plans:/data
      - ${CREDENTIALS:-./credentials}/advisor:/credentials:ro

  simulator:
    <<: *ato
    profiles: [demo]
    networks: [demo]
    depends_on:
      demo-advisor: {condition: service_healthy}
    healthcheck: {disable: true}
    command: ato-sim run guangzhou-7 --mode coordinated --from 07:00 --to 09:00 --broker mqtts://broker:8885 --out /data/run
    environment:
      ATO_CA_FILE: /credentials/ca.crt
      ATO_CERT_FILE: /credentials/simulator.crt
      ATO_KEY_FILE: /credentials/simulator.key
    volumes:
      - results:/data
      - ${CREDENTIALS:-./credentials}/simulator:/credentials:ro

networks:
  demo:

volumes:
  broker-data:
  plans:
  standby-plans:
  demo-plans:
  results:
