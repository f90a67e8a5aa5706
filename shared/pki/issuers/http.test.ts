import { expect, test, vi } from "vitest";
import { makeCa } from "../testing/index.ts";
import { serve } from "../testing/server.ts";
import { httpService, readToken, statusError } from "./http.ts";

test("an https server with a private CA is reached only when that CA is given", async () => {
  const ca = makeCa();
  const url = await serve(() => [204], ca.leaf({ ipAddresses: ["127.0.0.1"] }));
  await expect(httpService("X", { url })("/")).rejects.toThrow("give the CA of its https certificate");
  expect(await httpService("X", { url, ca: ca.certificate.der })("/")).toMatchObject({ status: 204 });
});

test("a redirect is not followed, and an endless answer is cut off", async () => {
  const elsewhere = vi.fn();
  const location = await serve(elsewhere);
  const url = await serve((request) =>
    request.url.pathname === "/base/big" ? [200, "x".repeat(2e6)] : [307, "", { location }],
  );
  const send = httpService("X", { url: `${url}/base/` });
  expect(await send("/sign")).toMatchObject({ status: 307 });
  await expect(send("/big")).rejects.toMatchObject({ code: "ISSUER_BAD_ANSWER" });
  expect(elsewhere).not.toHaveBeenCalled();
});

test("an error passes on the server's words and its wait, but no secret that it echoes", () => {
  const answer = { status: 429, headers: { "retry-after": "7" }, body: Buffer.from("slow down,\ns.abc") };
  expect(statusError("X", answer, "", ["s.abc"])).toMatchObject({
    code: "ISSUER_UNAVAILABLE",
    message: 'X is unavailable (HTTP 429): "slow down, [secret]"',
    retryAfterMs: 7000,
  });
});

test("a token is read however it was saved, and a bad one is not quoted", () => {
  for (const saved of ["s.abc\n", Buffer.from("\ufeffs.abc\r\n"), Buffer.from("\ufeffs.abc\r\n", "utf16le")]) {
    expect(readToken("the token", saved)).toBe("s.abc");
  }
  expect(() => readToken("the token", "s.abc\nmore")).toThrow(/^the token is empty, or is not one word of ASCII$/);
});
