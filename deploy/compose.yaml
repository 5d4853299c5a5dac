# LOWTIDE_TOKEN=... POSTGRES_PASSWORD=... docker compose -f deploy/compose.yaml up --build
name: lowtide

x-settings: &settings
  LOWTIDE_HOST: 0.0.0.0
  LOWTIDE_PORT: "50050"
  LOWTIDE_DB: postgresql://lowtide:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres:5432/lowtide
  LOWTIDE_SECURITY__WRITE_TOKENS: ${LOWTIDE_TOKEN:?set LOWTIDE_TOKEN}

x-service: &service
  environment: *settings
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    postgres: { condition: service_healthy }

services:
  tsfm:
    <<: *service
    build: { context: .., dockerfile: deploy/Dockerfile, target: tsfm }
    command: [serve, tsfm]
  statistical:
    <<: *service
    build: { context: .., dockerfile: deploy/Dockerfile, target: statistical }
    command: [serve, statistical]
  imputation:
    <<: *service
    build: { context: .., dockerfile: deploy/Dockerfile, target: imputation }
    command: [serve, imputation]
  conformal:
    <<: *service
    build: { context: .., dockerfile: deploy/Dockerfile, target: conformal }
    command: [serve, conformal]
  gateway:
    <<: *service
    build: { context: .., dockerfile: deploy/Dockerfile, target: gateway }
    command: [serve, gateway]
    environment:
      <<: *settings
      LOWTIDE_HTTP_PORT: "8050"
      LOWTIDE_SERVICES__TSFM: dns:///tsfm:50050
      LOWTIDE_SERVICES__STATISTICAL: dns:///statistical:50050
      LOWTIDE_SERVICES__IMPUTATION: dns:///imputation:50050
      LOWTIDE_SERVICES__CONFORMAL: dns:///conformal:50050
    ports: ["127.0.0.1:50050:50050", "127.0.0.1:8050:8050"]
  postgres:
    image: postgres:17
    environment:
      POSTGRES_USER: lowtide
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: [store:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, lowtide]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  store:
