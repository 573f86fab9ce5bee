package packaging

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	"sigs.k8s.io/yaml"

	"github.com/zonecut/zonecut/internal/testbed"
)

func TestDockerfileBuildsFromItsContext(t *testing.T) {
	t.Parallel()
	source, context, out := makeDist(t).source, t.TempDir(), t.TempDir()
	for line := range strings.Lines(read(t, source, "deploy/Dockerfile.dockerignore")) {
		if path, sent := strings.CutPrefix(strings.TrimSpace(line), "!"); sent {
			run(t, source, "cp", "-R", "--parents", path, context)
		}
	}
	dockerfile := read(t, source, "deploy/Dockerfile")
	step := regexp.MustCompile(`(?m)^RUN (scripts/.*) /out `).FindStringSubmatch(dockerfile)
	if step == nil {
		t.Fatal("the Dockerfile has no build step")
	}
	// Go leaves a binary in place if it would link the same, which saves the time.
	run(t, makeDist(t).binaries, "cp", "coredns", "zonecut", out)
	_, err := try(context, []string{"GOPROXY=off", "VERSION=" + version}, "sh", "-c", step[1]+` "$0"`, out)
	must(t, err)
	for _, name := range []string{"coredns", "zonecut"} {
		if _, err := try("", nil, "cmp", filepath.Join(out, name), filepath.Join(makeDist(t).binaries, name)); err != nil {
			t.Errorf("the image's %s is not the release's: %v", name, err)
		}
	}
	toolchain := regexp.MustCompile(`(?m)^go (\d+\.\d+)`).FindStringSubmatch(read(t, source, "go.mod"))[1]
	if !strings.Contains(dockerfile, "FROM golang:"+toolchain+" ") {
		t.Errorf("the Dockerfile does not build with Go %s", toolchain)
	}
}

func TestKubernetesExample(t *testing.T) {
	t.Parallel()
	documents := strings.Split(read(t, testbed.Root(t), "deploy/kubernetes.yaml"), "\n---\n")
	if len(documents) != 3 {
		t.Fatalf("want three documents, got %d", len(documents))
	}
	config, set, service := core.ConfigMap{}, apps.StatefulSet{}, core.Service{}
	must(t, yaml.UnmarshalStrict([]byte(documents[0]), &config))
	must(t, yaml.UnmarshalStrict([]byte(documents[1]), &set))
	must(t, yaml.UnmarshalStrict([]byte(documents[2]), &service))
	container := set.Spec.Template.Spec.Containers[0]
	for _, port := range service.Spec.Ports {
		if !slices.ContainsFunc(container.Ports, func(own core.ContainerPort) bool {
			return own.Name == port.TargetPort.StrVal && own.Protocol == port.Protocol
		}) {
			t.Errorf("the Service's port %s leads nowhere", port.Name)
		}
	}

	// The pod's folders move below a temporary one, and its ports to loopback.
	root, err := os.MkdirTemp("", "zonecut-pod") // short enough for a socket
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(root)) })
	var moves []string
	for _, mount := range container.VolumeMounts {
		moves = append(moves, mount.MountPath, root+"/"+mount.Name)
	}
	addrs := map[string]string{}
	listen := func(name string, port int32) {
		if addrs[name] = testbed.Addr(testbed.Port(t)); !strings.Contains(config.Data["Corefile"], fmt.Sprint(":", port)) {
			t.Fatalf("the Corefile has no port %d", port)
		}
		moves = append(moves, fmt.Sprint(" :", port), " "+addrs[name],
			fmt.Sprintf(".:%d {", port), "."+strings.TrimPrefix(addrs[name], "127.0.0.1")+" {\nbind 127.0.0.1")
	}
	for _, port := range container.Ports {
		if !strings.HasSuffix(port.Name, "-tcp") {
			listen(port.Name, port.ContainerPort)
		}
	}
	probes := []*core.HTTPGetAction{container.LivenessProbe.HTTPGet, container.ReadinessProbe.HTTPGet}
	for _, probe := range probes {
		listen(probe.Path, probe.Port.IntVal)
	}
	moved := strings.NewReplacer(append(moves, "192.0.2.53", "127.0.0.1")...)
	for name, text := range config.Data {
		testbed.WriteFile(t, root, "config/"+name, moved.Replace(text))
	}
	key := childKey(t, root+"/config/child.key")

	testbed.StartCommand(t, root, append([]string{testbed.Binaries(t).CoreDNS}, strings.Fields(moved.Replace(strings.Join(container.Args, " ")))...)...)
	for _, probe := range probes {
		testbed.Eventually(t, func() error {
			reply, err := http.Get("http://" + addrs[probe.Path] + probe.Path)
			if err != nil {
				return err
			}
			defer reply.Body.Close()
			if reply.StatusCode != http.StatusOK {
				return fmt.Errorf("%s: %s", probe.Path, reply.Status)
			}
			return nil
		})
	}
	changeDelegation(t, addrs["dns"], addrs["update"], key)
	_, err = try("", []string{container.Env[0].Name + "=" + moved.Replace(container.Env[0].Value)}, testbed.Binaries(t).Zonecut, "zone", "list")
	must(t, err)
}
