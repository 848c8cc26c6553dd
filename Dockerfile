FROM python:3.14-slim AS build
WORKDIR /src
COPY . .
# pip and scikit-learn serve only the build, so they stay outside the environment that is copied.
RUN python -m venv /opt/tools \
    && python -m venv --without-pip /opt/starfed \
    && /opt/tools/bin/pip --python /opt/starfed/bin/python install --no-cache-dir --no-compile -c constraints.txt . \
    && /opt/tools/bin/pip install --no-cache-dir --no-compile -c constraints.txt --target /opt/demo scikit-learn \
    && PYTHONPATH=/opt/demo /opt/starfed/bin/python -B -m starfed_simulation.breast_cancer \
    && find /opt/starfed -type d -name tests -prune -exec rm -r {} + \
    && find /opt/starfed -type f \( -name '*.pyi' -o -name '*.pxd' -o -name '*.h' -o -name '*.a' \) -delete
# The containers are read-only, so bytecode is compiled here, for the modules that a run really loads.
RUN /opt/starfed/bin/starfed demo --out /tmp/run \
    && /opt/starfed/bin/starfed demo --cluster-for server --standing --out /tmp/cluster \
    && /opt/starfed/bin/starfed check /tmp/cluster/north/site.toml --job /tmp/cluster/analyst/job.toml \
    && /opt/starfed/bin/python -c 'import starfed.study, starfed_server.hub, starfed_agent.service.site'

FROM python:3.14-slim
COPY --from=build /opt/starfed /opt/starfed
ENV PATH=/opt/starfed/bin:$PATH
# A new named volume takes the owner of the folder that it is first mounted on.
RUN useradd --uid 10001 --no-create-home starfed \
    && install -d -o starfed -m 700 /site /jobs /cluster /cluster/server /cluster/analyst \
        /cluster/north /cluster/east /cluster/south /cluster/west /cluster/shape /cluster/texture
USER 10001
ENTRYPOINT ["starfed"]
