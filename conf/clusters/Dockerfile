# An image for Spark on Kubernetes. Untried: docs/clusters.md says what has been checked.
# Build it from the repository's root: docker build -f conf/clusters/Dockerfile -t IMAGE .
#
# Spark's own image has Python 3.10, which is too old, and a user without a home. So only Spark is taken from it.
# SPARK_VERSION must be the pyspark of constraints.txt, and HADOOP_VERSION that of its hadoop-client jars.
ARG SPARK_VERSION=4.3.0
FROM apache/spark:${SPARK_VERSION} AS spark

FROM maven:3-eclipse-temurin-17 AS connector
ARG HADOOP_VERSION=3.5.0
RUN mvn -q dependency:copy -Dartifact=org.apache.hadoop:hadoop-aws:${HADOOP_VERSION}:pom -DoutputDirectory=/pom \
 && mvn -q dependency:copy -Dartifact=org.apache.hadoop:hadoop-aws:${HADOOP_VERSION} -DoutputDirectory=/jars \
 && mvn -q -f /pom/*.pom dependency:copy-dependencies -DincludeGroupIds=software.amazon -DoutputDirectory=/jars

FROM python:3.11-bookworm AS build
WORKDIR /opt/nf-spark
COPY . .
RUN python -m venv /opt/venv \
 && /opt/venv/bin/pip install --no-cache-dir --constraint constraints.txt '.[horovod-build]' \
 && /opt/venv/bin/nf-spark build-horovod

FROM python:3.11-slim-bookworm
RUN apt-get update \
 && apt-get install -y --no-install-recommends openjdk-17-jre-headless libgomp1 libnss-wrapper procps tini \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 185 --create-home spark
COPY --from=spark /opt/spark /opt/spark
COPY --from=spark /opt/entrypoint.sh /opt/entrypoint.sh
COPY --from=connector /jars/ /opt/spark/jars/
COPY --from=build /opt/venv /opt/venv
COPY jobs /opt/nf-spark/jobs
COPY conf /opt/nf-spark/conf
ENV SPARK_HOME=/opt/spark PATH=/opt/venv/bin:$PATH PYSPARK_PYTHON=/opt/venv/bin/python
USER 185
WORKDIR /home/spark
ENTRYPOINT ["/opt/entrypoint.sh"]
