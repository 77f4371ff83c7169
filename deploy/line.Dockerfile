# The daemon's image with a line in it, for a line file and tables of any size. A ConfigMap takes 1 MiB at most.
#   docker build -f deploy/line.Dockerfile -t ato-advisor-my-line:1 FOLDER_WITH_LINE_YAML
ARG IMAGE=ato-advisor
FROM ${IMAGE}
COPY --chown=10001:10001 . /line
ENV ATO_LINE=/line/line.yaml
