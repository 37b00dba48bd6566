# LocalStack, reachable from this machine only. 4.14.0 is the last image that needs no auth token.
services:
  localstack:
    image: localstack/localstack:4.14.0
    ports:
      - "127.0.0.1:${FANRAY_LOCALSTACK_PORT:-4566}:4566"
    environment:
      DISABLE_EVENTS: "1"
      # The test suite's workers leave marks in this folder.
      LAMBDA_DOCKER_FLAGS: "-v ${FANRAY_TESTS_DIR:-/tmp/fanray-tests}:${FANRAY_TESTS_DIR:-/tmp/fanray-tests}"
    volumes:
      # LocalStack runs each function in a container of its own.
      - /var/run/docker.sock:/var/run/docker.sock
