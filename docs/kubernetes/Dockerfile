# No test builds this image. From the top of the repository:
#   docker build -f docs/kubernetes/Dockerfile -t lanebus-agent:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --features agent --root /out

FROM debian:bookworm-slim
COPY --from=build /out/bin/lanebus-agent /usr/local/bin/
USER 65532:65532
ENTRYPOINT ["lanebus-agent"]
