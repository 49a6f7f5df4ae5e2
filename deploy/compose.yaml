# See docs/operations.md for the .env file that this needs.
name: tallyhook

x-role: &role
  image: tallyhook
  pull_policy: never
  restart: unless-stopped
  read_only: true
  # Longer than a request's usual timeout, so that stopping repeats nothing.
  stop_grace_period: 45s
  ulimits:
    nofile: 65536
  depends_on:
    rabbitmq: { condition: service_healthy }
    redis: { condition: service_healthy }
    postgres: { condition: service_healthy }
  environment:
    TALLYHOOK_AMQP_URL: amqp://tallyhook:${SERVERS_PASSWORD:?}@rabbitmq
    TALLYHOOK_REDIS_URL: redis://:${SERVERS_PASSWORD:?}@redis
    TALLYHOOK_ARCHIVE_URL: postgres://tallyhook:${SERVERS_PASSWORD:?}@postgres/tallyhook
    TALLYHOOK_ADMIN_TOKEN: ${TALLYHOOK_ADMIN_TOKEN:?}
    TALLYHOOK_MASTER_KEY: ${TALLYHOOK_MASTER_KEY:?}
    TALLYHOOK_PUBLIC_URL: ${TALLYHOOK_PUBLIC_URL:-http://localhost:8470}
    TALLYHOOK_ALLOW_NETWORKS: ${TALLYHOOK_ALLOW_NETWORKS:-}

services:
  api:
    <<: *role
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [api]
    ports: ["127.0.0.1:8470:8470"]
  producer:
    <<: *role
    command: [producer]
  scheduler:
    <<: *role
    command: [scheduler]
  deliverer:
    <<: *role
    command: [deliverer]
    deploy: { replicas: 2 }

  rabbitmq:
    image: rabbitmq:4.3
    # Its data is stored under its host name.
    hostname: rabbitmq
    restart: unless-stopped
    ports: ["127.0.0.1:5672:5672"]
    environment:
      RABBITMQ_DEFAULT_USER: tallyhook
      RABBITMQ_DEFAULT_PASS: ${SERVERS_PASSWORD:?}
    volumes:
      - rabbitmq:/var/lib/rabbitmq
      - ./rabbitmq.conf:/etc/rabbitmq/conf.d/50-tallyhook.conf:ro
      - ./rabbitmq-4.3.conf:/etc/rabbitmq/conf.d/51-tallyhook.conf:ro
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/5672"]
      interval: 5s
      retries: 30
  redis:
    image: redis:8.0
    restart: unless-stopped
    # No persistence, since Redis is rebuilt from the archive. A volume with data from before that was so keeps it.
    command:
      - sh
      - -c
      - >-
        exec docker-entrypoint.sh redis-server /etc/redis.conf --requirepass "$$REDISCLI_AUTH"
        --appendonly "$$(test -d /data/appendonlydir && echo yes || echo no)"
    environment:
      REDISCLI_AUTH: ${SERVERS_PASSWORD:?}
    volumes:
      - redis:/data
      - ./redis.conf:/etc/redis.conf:ro
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      retries: 30
  postgres:
    image: postgres:17
    restart: unless-stopped
    command: [postgres, -c, shared_buffers=1GB, -c, max_wal_size=8GB]
    environment:
      POSTGRES_USER: tallyhook
      POSTGRES_PASSWORD: ${SERVERS_PASSWORD:?}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, tallyhook]
      interval: 5s
      retries: 30

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - prometheus:/prometheus
      - ./prometheus:/etc/prometheus:ro
  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?}
    volumes:
      - grafana:/var/lib/grafana
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

volumes:
  rabbitmq:
  redis:
  postgres:
  prometheus:
  grafana:
