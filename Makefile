# make run                  build, then show the learning loop on demo traffic
# make run ORIGIN=URL       serve a real origin; ARGS passes more flags
# make test                 run every test
# make test-apps            test with real applications, Chromium and gRPC; ARGS passes options
# make lint                 check formatting, lints and types
# make bench [TRACES=DIR]   compare with nginx, Varnish and Traffic Server; ARGS passes options
#
# Each target installs the Debian packages that it lacks.

NEED := .ci/need
VENV := target/venv
PYTHON := $(VENV)/bin/python
APPS_VENV := target/apps-venv

export ORT_DISABLE_TELEMETRY := 1

.PHONY: build run test test-apps lint bench dashboard build-tools

build: build-tools
	cargo build --release --locked

run: build
ifdef ORIGIN
	target/release/rlcache --origin '$(ORIGIN)' $(ARGS)
else
	target/release/rlcache demo $(ARGS)
endif

test: build-tools $(VENV)/installed
	@$(NEED) redis-server nginx-light prometheus nghttp2-client curl openssl libnss-wrapper pebble ngtcp2-client
	PATH="$(CURDIR)/$(VENV)/bin:$$PATH" cargo test --release --workspace --locked

test-apps: build $(APPS_VENV)/installed
	@$(NEED) wordpress wordpress-theme-twentytwentythree mariadb-server apache2 libapache2-mod-php \
		php-cli php-mysql php-xml docker-registry skopeo dpkg-dev ffmpeg haproxy curl chromium
	$(APPS_VENV)/bin/python -m pytest tests/apps $(ARGS)

lint: build-tools $(VENV)/installed
	@$(NEED) shellcheck
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(PYTHON) dashboards/build.py --check
	git grep -lE '^#!.*\b(ba)?sh$$' | xargs shellcheck

bench: build $(VENV)/installed
	@$(NEED) wrk nghttp2-client nginx-light varnish hitch trafficserver openssl ngtcp2-client ngtcp2-server
	$(PYTHON) -m bench $(if $(TRACES),--traces '$(TRACES)') $(ARGS)

dashboard: $(VENV)/installed
	$(PYTHON) dashboards/build.py

build-tools:
	@$(NEED) build-essential cmake

$(VENV)/installed: requirements.txt
$(APPS_VENV)/installed: requirements-apps.txt
$(VENV)/installed $(APPS_VENV)/installed:
	@python3 -c 'import ensurepip' 2>/dev/null || $(NEED) python3-venv
	python3 -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@
