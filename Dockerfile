# Untried: no container engine has built this file yet. docs/install.md says how to run it, and how to allow io_uring.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY Cargo.toml Cargo.lock build.rs ./
COPY src src
RUN cargo build --locked --release && strip --strip-debug target/release/holdfast

FROM debian:bookworm-slim
RUN useradd --system --user-group --uid 999 holdfast && install --directory --owner=holdfast --group=holdfast /data
COPY --from=build /source/target/release/holdfast /usr/local/bin/
USER holdfast
WORKDIR /data
VOLUME /data
EXPOSE 6379
# Protected mode stays on, so clients outside the container are refused until a password is set.
ENTRYPOINT ["holdfast"]
CMD ["--bind", "*", "-::*", "--appendonly", "yes"]
