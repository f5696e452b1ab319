# One image for Beam's workers and for the launcher of a Dataflow Flex Template. Build it from the root:
#   docker build -f deploy/Dockerfile -t IMAGE .
FROM apache/beam_python3.11_sdk:2.78.0

COPY --from=gcr.io/dataflow-templates-base/python311-template-launcher-base \
    /opt/google/dataflow/python_template_launcher /opt/google/dataflow/python_template_launcher

COPY pyproject.toml setup.py README.md /peekproof/
COPY stats /peekproof/stats
COPY transforms /peekproof/transforms
COPY pipeline /peekproof/pipeline
COPY compat /peekproof/compat
# The launcher and the workers must have the same Beam as the image.
RUN pip install --no-cache-dir \
    '/peekproof[aws,clickhouse,databricks,delta,gcp,iceberg,kafka,mysql,redshift,snowflake,sql,trino,xlsx]' \
    apache-beam==2.78.0

COPY deploy/flex.py /template/flex.py
ENV FLEX_TEMPLATE_PYTHON_PY_FILE=/template/flex.py
