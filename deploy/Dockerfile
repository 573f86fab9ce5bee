# From the top folder: docker build -f deploy/Dockerfile --build-arg VERSION=0.1.0 -t zonecut .
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION=0.0.0
RUN scripts/dist-build "$VERSION" /out && mkdir -m 700 /state

FROM scratch
# For a webhook, and for the agents' HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/bin/
COPY --from=build --chown=65532:65532 /state /var/lib/zonecut
USER 65532:65532
ENV PATH=/usr/bin ZONECUT_STATE=/var/lib/zonecut
WORKDIR /var/lib/zonecut
VOLUME /var/lib/zonecut
EXPOSE 1053/udp 1053/tcp 5302/udp 5302/tcp
ENTRYPOINT ["/usr/bin/coredns"]
CMD ["-conf", "/etc/zonecut/Corefile"]
