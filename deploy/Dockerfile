# From the repository's root: docker build -f deploy/Dockerfile -t tallyhook .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package tallyhook && strip target/release/tallyhook

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/tallyhook /usr/local/bin/
ENV TALLYHOOK_LISTEN=0.0.0.0:8470 TALLYHOOK_METRICS_LISTEN=0.0.0.0:9470 TALLYHOOK_LOG_FORMAT=json
USER 65532:65532
EXPOSE 8470 9470
ENTRYPOINT ["tallyhook"]
CMD ["serve"]
