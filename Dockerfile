FROM python:3.11-slim AS build
COPY . /src
RUN pip wheel --no-deps --wheel-dir /wheels /src

FROM python:3.11-slim
COPY --from=build /wheels /wheels
RUN pip install --no-cache-dir /wheels/*.whl
# Open to all, like /tmp, since compose.yaml chooses the user. New volumes inherit these modes.
RUN mkdir -m 1777 /srv/keys /srv/secret /srv/runs
WORKDIR /srv
ENV MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
ENTRYPOINT ["lossyloop"]
