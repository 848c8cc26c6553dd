FROM python:3.12-slim AS build
WORKDIR /src
COPY . .
RUN python -m venv /opt/starfed \
    && /opt/starfed/bin/pip install --no-cache-dir -c constraints.txt ".[demo]"

FROM python:3.12-slim
COPY --from=build /opt/starfed /opt/starfed
ENV PATH=/opt/starfed/bin:$PATH
# A new named volume takes the owner of the folder that it is first mounted on.
RUN useradd --uid 10001 --no-create-home starfed \
    && install -d -o starfed -m 700 /site /cluster /cluster/server /cluster/north /cluster/east /cluster/south /cluster/west
USER 10001
ENTRYPOINT ["starfed"]
