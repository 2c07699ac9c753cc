package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"strings"
)

const tokenParameter = "token"

// guard answers only to the names that this server is known by. A web page elsewhere could point a name of its own at
// this address, and so have the user's browser try tokens on it.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		ip := net.ParseIP(host)
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		if !strings.EqualFold(host, "localhost") && (host == "" || !strings.EqualFold(host, s.host)) && !ip.IsLoopback() && (local == nil || !local.IP.Equal(ip)) {
			http.Error(w, "this page answers only to localhost, its IP address, or the name given to --http", http.StatusForbidden)
			return
		}
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "no-referrer") // the page's address has the token
		next.ServeHTTP(w, r)
	})
}

// demandToken protects what shows keys and values. The token comes in the query, or as a bearer's. It is never put in a
// cookie, which a browser would send to every other port of the host too.
func (s *Server) demandToken(next http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		scheme, credentials, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		if s.isToken(r.URL.Query().Get(tokenParameter)) || strings.EqualFold(scheme, "Bearer") && s.isToken(credentials) {
			next(w, r)
			return
		}
		w.Header().Set("WWW-Authenticate", `Bearer realm="txbus"`)
		http.Error(w, "this needs the token: add the ?token=... of the link that txbus printed when it started, or the one given to --http-token",
			http.StatusUnauthorized)
	})
}

// isToken compares digests, so that its time tells nothing of the token, not even its length.
func (s *Server) isToken(given string) bool {
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(s.token))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1
}
