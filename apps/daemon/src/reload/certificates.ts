import { createPrivateKey, X509Certificate } from 'node:crypto';
import { createSecureContext } from 'node:tls';
import type { NbdServer, NbdTls } from '#nbd';
import { messageOf } from '#system';
import type { Config } from '../config/config.js';
import type { NbdTlsConfig } from '../config/schema.js';
import { readTls } from '../config/tls-files.js';
import type { HttpListener } from '../http/http-listener.js';
import type { Logger } from '../log/logger.js';

type Section = 'http' | 'nbd';

/** Whether a listener can go from the one to the other while it runs. Turning TLS or client certificates on or off cannot. */
export function isRenewal(started: NbdTlsConfig | undefined, edited: NbdTlsConfig | undefined): edited is NbdTlsConfig {
  return !!started && !!edited && !started.caFile === !edited.caFile;
}

/** Gives the listeners the certificates that their files have now. Open connections go on. */
export class Certificates {
  /** @param announce tells the command line of the HTTP listener's certificate */
  constructor(
    private readonly started: Config,
    private readonly http: HttpListener,
    private readonly nbd: NbdServer,
    private readonly announce: (certFile: string) => Promise<void>,
    private readonly logger: Logger,
  ) {}

  /** A failure is only logged. */
  async renew(config: Config): Promise<void> {
    await this.renewIn('nbd', config, (tls) => this.nbd.renewTls(tls));
    await this.renewIn('http', config, (tls, { certFile }) => {
      this.http.renewTls(tls);
      return this.announce(certFile);
    });
  }

  private async renewIn(
    section: Section,
    config: Config,
    apply: (tls: NbdTls, files: NbdTlsConfig) => unknown,
  ): Promise<void> {
    const files = config[section].tls;
    if (!isRenewal(this.started[section].tls, files)) return;
    try {
      const tls = await readTls(files);
      const { validTo } = checked(tls);
      await apply(tls, files);
      this.logger.info(`The certificate of ${section}.tls is valid until ${validTo}`);
    } catch (error) {
      this.logger.error(
        `${section}.tls keeps the certificate that it had. Cannot use ${files.certFile}: ${messageOf(error)}`,
      );
    }
  }
}

/** OpenSSL itself takes a key of another type, a certificate that is not valid now, and any text for an authority. */
function checked(tls: NbdTls): X509Certificate {
  createSecureContext(tls);
  if (tls.ca !== undefined) new X509Certificate(tls.ca);
  const certificate = new X509Certificate(tls.cert);
  const { validFrom, validTo } = certificate;
  if (!certificate.checkPrivateKey(createPrivateKey(tls.key)))
    throw new Error('the key belongs to another certificate');
  if (Date.now() < Date.parse(validFrom) || Date.now() > Date.parse(validTo))
    throw new Error(`it is valid only from ${validFrom} to ${validTo}`);
  return certificate;
}
