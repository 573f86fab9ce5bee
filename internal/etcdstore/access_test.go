package etcdstore

import (
	"context"
	"crypto/tls"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/zonecut/zonecut/internal/testbed"
)

// exercise uses every kind of request that a replica makes.
func exercise(t *testing.T, config Config) *Store {
	t.Helper()
	a := start(t, config, eager(patient))
	config.Dir = t.TempDir()
	b := start(t, config, patient)
	large := noise(1, 2*partSize)
	terms, resign := campaign(t, a, func(_ context.Context, request []byte) []byte {
		if err := a.Update(put("k", string(request))); err != nil {
			t.Error(err)
		}
		return nil
	})
	receive(t, terms)
	must(t, receive(t, askAside(t.Context(), b, large)))
	snapshotNow(t, a)
	resign()
	lead(t, b, nil)
	awaitValue(t, b, "k", large)
	awaitNoKeys(t, b, replyKeys)
	return b
}

func TestClientCertificates(t *testing.T) {
	t.Parallel()
	files := testbed.NewEtcdTLS(t)
	endpoint := "https://" + testbed.StartEtcd(t, 1, files.Flags()...).Endpoints()[0]
	config := configFor(t, "a", endpoint)
	config.TLS = files.Client()
	exercise(t, config)
	for name, settings := range map[string]*tls.Config{
		"no certificate":    {RootCAs: config.TLS.RootCAs},
		"unknown authority": {RootCAs: testbed.NewEtcdTLS(t).Client().RootCAs, Certificates: config.TLS.Certificates},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			config := configFor(t, "b", endpoint)
			config.TLS = settings
			_, err := open(config, hasty)
			t.Log(err)
			if wantError(t, err, errAway, ""); name == "unknown authority" {
				wantError(t, err, errAway, name)
			}
		})
	}
}

func TestCredentials(t *testing.T) {
	t.Parallel()
	etcd := testbed.StartEtcd(t, 1, "--bcrypt-cost", "4")
	config := configFor(t, "a", etcd.Endpoints()...)
	config.Username, config.Password = "zonecut", "s3cret"
	early := start(t, config, patient) // before etcd asks for a password
	admin, ctx := etcdOf(early), t.Context()
	check := func(_ any, err error) { t.Helper(); must(t, err) }
	for _, user := range []string{"root", "zonecut"} {
		check(admin.UserAdd(ctx, user, config.Password))
		check(admin.RoleAdd(ctx, user))
		check(admin.UserGrantRole(ctx, user, user))
	}
	check(admin.RoleGrantPermission(ctx, "zonecut", DefaultPrefix, clientv3.GetPrefixRangeEnd(DefaultPrefix), clientv3.PermissionType(clientv3.PermReadWrite)))
	check(admin.AuthEnable(ctx))
	must(t, early.UpdateUnfenced(count))

	config.Dir, config.Lease = t.TempDir(), 10*time.Second
	leader := exercise(t, config)
	etcd.Members[0].Restart()
	stale := "stale.1"
	early.members[0].token.Store(&stale)
	must(t, leader.Update(count))
	awaitValue(t, early, "count", "2")
	must(t, early.Close())

	for want, change := range map[string]func(*Config){
		"authentication failed": func(c *Config) { c.Password = "s3cret?" },
		"permission denied":     func(c *Config) { c.Prefix = "/elsewhere" },
		"user name is empty":    func(c *Config) { c.Username, c.Password = "", "" },
	} {
		wrong := early.config
		change(&wrong)
		_, err := open(wrong, patient)
		if wantError(t, err, errRefused, want); strings.Contains(err.Error(), "s3cret") {
			t.Errorf("the password shows: %v", err)
		}
	}
}

func TestBadSettings(t *testing.T) {
	for want, config := range map[string]Config{
		"needs an endpoint": {},
		"write https://":    {Endpoints: []string{"http://127.0.0.1:1"}, TLS: new(tls.Config)},
		"cannot hold":       {Endpoints: []string{"https://a:b@127.0.0.1:1"}},
		"or neither":        {Endpoints: []string{"127.0.0.1:1"}, Username: "a"},
		"negative":          {Endpoints: []string{"127.0.0.1:1"}, Lease: -1},
	} {
		_, err := Open(config)
		wantError(t, err, nil, want)
	}
}
