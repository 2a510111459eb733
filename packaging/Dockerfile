# From the top of a checkout: docker build -f packaging/Dockerfile -t dmrinoise .
FROM python:3.11-slim

COPY pyproject.toml README.md LICENSE packaging/install.sh /opt/source/
COPY dmrinoise /opt/source/dmrinoise
COPY man /opt/source/man
COPY completions /opt/source/completions
RUN sh /opt/source/install.sh /opt/source /opt/dmrinoise && rm -r /opt/source

ENV PATH=/opt/dmrinoise/bin:$PATH
# No ENTRYPOINT, since workflow engines start a shell of their own in the image.
CMD ["dmrinoise", "--help"]
